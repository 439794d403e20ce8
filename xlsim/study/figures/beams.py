"""One user's beam as a map over azimuth and range."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import NullFormatter, StrMethodFormatter

import xlsim
from xlsim.core.settings import Count, Each, Number, ReadBy
from xlsim.study.config.schema import Scenario
from xlsim.study.figures import Request
from xlsim.study.results import statistics, style, tables
from xlsim.study.run.plan import BATCH_ENTRIES

_LEAST_SHOWN_DB = -40
_LEAST_STORED = 1e-20  # so that a perfect null has a finite level in dB
_USER_MARKS = {"facecolors": "none", "edgecolors": "#00B8D4", "linewidths": 0.9, "s": 28}


def _read_place(place: Any) -> tuple[float, float]:
    if not isinstance(place, list) or len(place) != 2:
        raise ValueError(f"a place is [range, azimuth], got {place!r}")
    metres, degrees = Number("m", above=0), Number("deg")
    distance, azimuth = metres.read(place[0]), degrees.read(place[1])
    return metres.check("a place", distance), degrees.check("a place", azimuth)


@dataclass(kw_only=True)
class BeamsConfig(Scenario):
    """The keys of configs/beams.yaml. All places lie at one elevation. `target` counts from 1."""

    places: Annotated[list[tuple[float, float]], Each(ReadBy(_read_place))]
    elevation: Annotated[float, Number("deg")] = 0.0
    azimuths: Annotated[list[float], Each(Number("deg"))]
    ranges: Annotated[list[float], Each(Number("m", above=0))]
    target: Count = 1


class _BeamTables(NamedTuple):
    """A row for each user, and one for each point of the map."""

    users: pd.DataFrame
    gains: pd.DataFrame


def run(request: Request) -> None:
    config = request.load(BeamsConfig)
    if config.is_random or config.channel.get("path_loss"):
        raise ValueError("beams maps a unit-gain channel: leave out path loss and random parts")
    if config.target > len(config.places):
        raise ValueError(f"target must be at most {len(config.places)}, got {config.target}")
    with request.output(config) as folder:
        schemes = [_simulate(config, name) for name in config.schemes]
        summary = pd.concat(scheme.users for scheme in schemes)
        tables.write_csv(summary, folder / "summary.csv")
        tables.write_csv((scheme.gains for scheme in schemes), folder / "map.csv")
    tables.show(summary)


def _simulate(config: BeamsConfig, name: str) -> _BeamTables:
    model, target = config.downlink(config.schemes[name]), config.target - 1
    users = pd.DataFrame(config.places, columns=["range", "azimuth"])
    sent = model.transmission(_positions(config, users))
    served = xlsim.to_numpy(sent.served)[0]
    if not served[target]:
        raise ValueError(
            f"scheme {name} does not serve user {config.target}; choose another target"
        )
    sinr = xlsim.to_numpy(sent.scored(model.real_dtype)["sinr"])[0]
    users["target"] = users.index == target
    users["sinr_db"] = np.where(served, _to_db(sinr), np.nan)

    grid = pd.MultiIndex.from_product([config.ranges, config.azimuths], names=["range", "azimuth"])
    gains = grid.to_frame(index=False)
    beam = xlsim.to_numpy(sent.beams.matrix())[0, :, target]
    gains["gain_db"] = _to_db(_gain(model.channel, _positions(config, gains), beam))
    for table in (users, gains):
        table.insert(0, "scheme", name)
    return _BeamTables(users, gains)


def _gain(channel: Any, probes: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """Return `|h beam|^2 / M` at `probes` [1, N, 3], which is 1 where the `beam` [M] is matched."""
    num_batches = math.ceil(probes.shape[1] * len(beam) / BATCH_ENTRIES)
    batches = np.array_split(probes, num_batches, axis=1)
    field = np.concatenate([xlsim.to_numpy(channel(batch))[0] @ beam for batch in batches])
    return np.abs(field) ** 2 / len(beam)


def _positions(config: BeamsConfig, places: pd.DataFrame) -> np.ndarray:
    """Return one drop [1, N, 3] in the site, from ranges and azimuths in the array's frame."""
    from xlsim.core import ops
    from xlsim.geometry.angles import to_cartesian

    ranges, azimuths = places["range"].to_numpy(copy=True), places["azimuth"].to_numpy()
    polar = ranges, np.radians(azimuths), np.radians(config.elevation)
    local = to_cartesian(*(ops.convert(values, "float64") for values in polar))
    return config.geometry.to_site(xlsim.to_numpy(local))[None]


def _to_db(power: np.ndarray) -> np.ndarray:
    return statistics.to_db(np.maximum(power, _LEAST_STORED))


def plot(folder: Path) -> None:
    users = tables.read_csv(folder / "summary.csv")
    maps = tables.read_csv(folder / "map.csv").groupby("scheme", sort=False)
    size = (0.6 + 1.75 * len(maps), 2.6)
    with style.figure(folder / "beams", 1, len(maps), size, sharey=True, squeeze=False) as grid:
        for axes, (name, gains) in zip(grid.flat, maps, strict=True):
            mesh = _draw_gains(axes, gains)
            _mark_users(axes, users[users.scheme == name])
        label = "Gain relative to the maximum (dB)"
        axes.figure.colorbar(mesh, ax=grid, label=label, extend="min")
        style.legend(grid)


def _draw_gains(axes: Any, gains: pd.DataFrame) -> Any:
    table = gains.pivot_table("gain_db", "range", "azimuth")
    mesh = axes.pcolormesh(
        table.columns, table.index, table, vmin=_LEAST_SHOWN_DB, vmax=0, cmap="magma"
    )
    mesh.set_rasterized(True)
    axes.set(xlabel="Azimuth (degrees)", ylabel="Range (m)", yscale="log")
    axes.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(False)
    axes.label_outer()
    return mesh


def _mark_users(axes: Any, users: pd.DataFrame) -> None:
    target, others = users[users.target], users[~users.target]
    axes.scatter(
        target.azimuth, target["range"], marker="s", label="this beam's user", **_USER_MARKS
    )
    axes.scatter(others.azimuth, others["range"], marker="o", label="other users", **_USER_MARKS)
    axes.set_title(f"{style.plain(target.scheme.item())}: SINR {target.sinr_db.item():.1f} dB")
