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
class ScheduleConfig(Scenario):
    """The keys of configs/schedule.yaml."""

    drop: Annotated[int, Integer(at_least=0)] = 0


def run(request: Request) -> None:
    config = request.load(ScheduleConfig)
    for name, scheme in config.schemes.items():
        if scheme.scheduler is None or scheme.scheduler.get("orthogonal"):
            raise ValueError(
                f"scheme {name} has no sub-arrays: it needs a grouping in a shared slot"
            )
    with request.output(config) as folder:
        summary = pd.concat(_served_users(config, name) for name in config.schemes)
        tables.write_csv(summary, folder / "summary.csv")
    groups = summary.groupby(["scheme", "group", "first_row", "num_rows"], sort=False)
    table = groups.agg(users=("user", "size"), elevation=("elevation", "mean"))
    tables.show(table.reset_index())


def _served_users(config: ScheduleConfig, name: str) -> pd.DataFrame:
    """Return a row for each served user: where it is, and how the scheme serves it."""
    scheme = config.schemes[name]
    model = config.downlink(scheme)
    positions, clusters = generated(config, 1, config.drop)
    sent = model.transmission(positions, scheme.groups(clusters), first_drop=config.drop)
    out = {key: xlsim.to_numpy(value)[0] for key, value in sent.scored(model.real_dtype).items()}
    forward, left, up = config.geometry.to_local(positions[0]).T
    columns = {
        "scheme": name,
        "user": np.arange(len(forward)),
        "azimuth": np.degrees(np.arctan2(left, forward)),
        "elevation": np.degrees(np.arctan2(up, np.hypot(forward, left))),
        "group": out["groups"],
        "axis": model.scheduler.axis,
        "first_row": xlsim.to_numpy(sent.schedule.first_row)[0, out["groups"]],
        "num_rows": xlsim.to_numpy(sent.schedule.num_rows)[0, out["groups"]],
        "rate": out["time_share"] * np.log2(1 + out["sinr"]),
    }
    return pd.DataFrame(columns)[out["served"]]


def plot(folder: Path) -> None:
    schemes = tables.read_csv(folder / "summary.csv").groupby("scheme", sort=False)
    size = (2.4 * len(schemes), 4.2)
    with style.figure(
        folder / "schedule", 2, len(schemes), size, squeeze=False, height_ratios=(3, 2)
    ) as grid:
        for (sky, array), (name, users) in zip(grid.T, schemes, strict=True):
            for index, (_, members) in enumerate(users.groupby(["first_row", "num_rows"])):
                look = style.line(index) | {"linestyle": "", "markersize": 4}
                sky.plot(members.azimuth, members.elevation, **look)
                _draw_sub_array(array, members, style.line(index)["color"])
            title = f"{style.plain(name)}: {users.rate.sum():.0f} bit/s/Hz"
            sky.set(title=title, xlabel="Azimuth (degrees)", ylabel="Elevation (degrees)")
            array.grid(False)


def _draw_sub_array(axes: Any, members: pd.DataFrame, colour: str) -> None:
    """Draw a group's band of rows or columns, and end the axis with it."""
    first = members.first_row.iloc[0]
    end = first + members.num_rows.iloc[0]
    middle = (first + end) / 2
    band = {"facecolor": colour, "edgecolor": "white", "alpha": 0.55}
    text = "1 user" if len(members) == 1 else f"{len(members)} users"
    if members["axis"].iloc[0] == "azimuth":
        axes.axvspan(first, end, **band)
        axes.text(middle, 0.5, text, ha="center", va="center", size=8, rotation=90)
        axes.set(xlim=(0, end), yticks=[], xlabel="Column of the array")
    else:
        axes.axhspan(first, end, **band)
        axes.text(0.5, middle, text, ha="center", va="center", size=8)
        axes.set(ylim=(0, end), xticks=[], ylabel="Row of the array")
