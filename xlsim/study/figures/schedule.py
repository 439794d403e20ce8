"""The groups and sub-arrays of one drop."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd

import xlsim
from xlsim.core.settings import Integer
from xlsim.study.config.schema import Scenario
from xlsim.study.figures import Request
from xlsim.study.inputs.drops import generated
from xlsim.study.results import style, tables


@dataclass(kw_only=True)
class Config(Scenario):
    """The keys of configs/schedule.yaml."""

    drop: Annotated[int, Integer(at_least=0)] = 0


def run(request: Request) -> None:
    config = request.load(Config)
    for name, scheme in config.schemes.items():
        if scheme.scheduler is None or scheme.scheduler.get("orthogonal"):
            raise ValueError(
                f"scheme {name} has no sub-arrays: it needs a grouping in a shared slot"
            )
    with request.output(config) as folder:
        summary = pd.concat(_users(config, name) for name in config.schemes)
        tables.write_csv(summary, folder / "summary.csv")
    groups = summary.groupby(["scheme", "group", "first_row", "num_rows"], sort=False)
    table = groups.agg(users=("user", "size"), elevation=("elevation", "mean"))
    tables.show(table.reset_index())


def _users(config: Config, name: str) -> pd.DataFrame:
    """Return a row for each user: where it is, and how the scheme serves it."""
    scheme, (positions, clusters) = config.schemes[name], generated(config, 1, config.drop)
    arguments = {"groups": clusters if scheme.grouping == "clusters" else None}
    model = config.downlink(scheme)
    schedule = model.transmission(positions, first_drop=config.drop, **arguments).schedule
    sinr = xlsim.to_numpy(model(positions, first_drop=config.drop, **arguments)["sinr"])[0]
    (x, y, z), groups = config.geometry.to_local(positions[0]).T, xlsim.to_numpy(schedule.groups)[0]
    columns = {
        "scheme": name,
        "user": np.arange(len(x)),
        "azimuth": np.degrees(np.arctan2(y, x)),
        "elevation": np.degrees(np.arctan2(z, np.hypot(x, y))),
        "group": groups,
        "axis": model.scheduler.axis,
        "first_row": xlsim.to_numpy(schedule.first_row)[0, groups],
        "num_rows": xlsim.to_numpy(schedule.num_rows)[0, groups],
        "rate": np.log2(1 + sinr),
    }
    return pd.DataFrame(columns)


def plot(folder: Path) -> None:
    schemes = tables.read_csv(folder / "summary.csv").groupby("scheme", sort=False)
    shape: dict[str, Any] = {"ncols": len(schemes), "size": (2.4 * len(schemes), 4.2)}
    with style.figure(folder / "schedule", 2, squeeze=False, height_ratios=(3, 2), **shape) as grid:
        for (sky, panel), (name, users) in zip(grid.T, schemes, strict=True):
            sideways = users["axis"].iloc[0] == "azimuth"
            for index, ((first, height), members) in enumerate(
                users.groupby(["first_row", "num_rows"])
            ):
                look = style.line(index) | {"linestyle": "", "markersize": 4}
                sky.plot(members.azimuth, members.elevation, **look)
                band = panel.axvspan if sideways else panel.axhspan
                band(first, first + height, facecolor=look["color"], edgecolor="white", alpha=0.55)
                middle = (first + height / 2, 0.5) if sideways else (0.5, first + height / 2)
                text = f"{len(members)} {'user' if len(members) == 1 else 'users'}"
                panel.text(*middle, text, ha="center", va="center", rotation=90 * sideways, size=8)
            title = f"{style.plain(name)}: {users.rate.sum():.0f} bit/s/Hz"
            sky.set(title=title, xlabel="Azimuth (degrees)", ylabel="Elevation (degrees)")
            along, across = ("x", "y") if sideways else ("y", "x")
            panel.set(**{f"{along}lim": (0, first + height), f"{across}ticks": []})
            panel.set(
                **{f"{along}label": "Column of the array" if sideways else "Row of the array"}
            )
            panel.grid(False)
