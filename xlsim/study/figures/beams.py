"""One user's beam as a map over azimuth and range."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from matplotlib.ticker import NullFormatter, StrMethodFormatter

import xlsim
from xlsim.core.settings import Count, Each, Number, ReadBy
from xlsim.study.config.schema import Scenario
from xlsim.study.figures import Request
from xlsim.study.results import style, tables
from xlsim.study.run.plan import BATCH_ENTRIES

_FLOOR_DB = -40


def _read_place(place: Any) -> tuple[float, float]:
    if not isinstance(place, list) or len(place) != 2:
        raise ValueError(f"a place is [range, azimuth], got {place!r}")
    pairs = zip((Number("m", above=0), Number("deg")), place, strict=True)
    distance, azimuth = (kind.check("a place", kind.read(x)) for kind, x in pairs)
    return distance, azimuth


@dataclass(kw_only=True)
class Config(Scenario):
    """The keys of configs/beams.yaml. All places lie at one elevation."""

    places: Annotated[list[tuple[float, float]], Each(ReadBy(_read_place))]
    elevation: Annotated[float, Number("deg")] = 0.0
    azimuths: Annotated[list[float], Each(Number("deg"))]
    ranges: Annotated[list[float], Each(Number("m", above=0))]
    target: Count = 1


def run(request: Request) -> None:
    config = request.load(Config)
    if config.is_random or config.channel.get("path_loss"):
        raise ValueError("beams maps a unit-gain channel: leave out path loss and random parts")
    if config.target > len(config.places):
        raise ValueError(f"target must be at most {len(config.places)}, got {config.target}")
    with request.output(config) as folder:
        ranges, azimuths = np.array(config.places).T
        models = {name: config.downlink(scheme) for name, scheme in config.schemes.items()}
        users, channel = _points(ranges, azimuths, config), config.channel.build()
        grid = [x.ravel() for x in np.meshgrid(config.ranges, config.azimuths, indexing="ij")]
        probes = _points(grid[0], grid[1], config)
        steps = -(-probes.shape[1] * config.geometry.num_elements // BATCH_ENTRIES)
        maps, rows = [], []
        for name, model in models.items():
            beam = xlsim.to_numpy(model.transmission(users).beams.matrix())[0, :, config.target - 1]
            field = [xlsim.to_numpy(channel(x))[0] @ beam for x in np.array_split(probes, steps, 1)]
            gain = np.abs(np.concatenate(field)) ** 2 / config.geometry.num_elements
            gain_db = 10 * np.log10(np.maximum(gain, 1e-20))
            maps.append({"scheme": name, "range": grid[0], "azimuth": grid[1], "gain_db": gain_db})
            sinr_db = 10 * np.log10(np.maximum(xlsim.to_numpy(model(users)["sinr"])[0], 1e-20))
            target = np.arange(len(ranges)) == config.target - 1
            place = {"scheme": name, "range": ranges, "azimuth": azimuths, "target": target}
            rows.append(pd.DataFrame(place | {"sinr_db": sinr_db}))
        summary = pd.concat(rows)
        tables.write_csv(summary, folder / "summary.csv")
        tables.write_csv(map(pd.DataFrame, maps), folder / "map.csv")
    tables.show(summary)


def _points(ranges: np.ndarray, azimuths: np.ndarray, config: Config) -> np.ndarray:
    """Return one drop [1, N, 3] in the site, from metres and degrees in the array's frame."""
    from xlsim.core import ops
    from xlsim.geometry.angles import to_cartesian

    polar = ranges, np.radians(azimuths), np.radians(config.elevation)
    local = to_cartesian(*(ops.convert(x, "float64") for x in polar))
    return config.geometry.to_site(xlsim.to_numpy(local))[None]


def plot(folder: Path) -> None:
    users, maps = (tables.read_csv(folder / f"{name}.csv") for name in ("summary", "map"))
    count = users.scheme.nunique()
    shape: dict[str, Any] = {"ncols": count, "size": (0.6 + 1.75 * count, 2.6), "squeeze": False}
    with style.figure(folder / "beams", sharey=True, **shape) as (panels,):
        for axes, (name, rows) in zip(panels, maps.groupby("scheme", sort=False), strict=True):
            gain = rows.pivot_table("gain_db", "range", "azimuth")
            scale = {"vmin": _FLOOR_DB, "vmax": 0, "cmap": "magma", "rasterized": True}
            mesh = axes.pcolormesh(gain.columns, gain.index, gain, **scale)
            marked = users[users.scheme == name]
            look = {"facecolors": "none", "linewidths": 0.9, "s": 28}
            for rows_, marker, label in (
                (marked[marked.target], "s", "this beam's user"),
                (marked[~marked.target], "o", "other users"),
            ):
                place = rows_.azimuth, rows_["range"]
                axes.scatter(*place, marker=marker, label=label, edgecolors="#00B8D4", **look)
            title = f"{style.plain(name)}: SINR {marked.sinr_db[marked.target].item():.1f} dB"
            axes.set(title=title, xlabel="Azimuth (degrees)", ylabel="Range (m)", yscale="log")
            axes.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axes.yaxis.set_minor_formatter(NullFormatter())
            axes.grid(False)
            axes.label_outer()
        axes.figure.colorbar(
            mesh, ax=panels, label="Gain relative to the maximum (dB)", extend="min"
        )
        style.legend(panels)
