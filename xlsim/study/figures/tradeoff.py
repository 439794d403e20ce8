"""Sum rate against channel entries read, and against time."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

import xlsim
from xlsim.core.settings import Count, Each, Number
from xlsim.study.config import schema
from xlsim.study.config.schema import Scenario
from xlsim.study.config.scheme import Scheme
from xlsim.study.figures import Request, _fits, _timing
from xlsim.study.inputs.drops import generated
from xlsim.study.results import style, tables

_COSTS = {"entries": "Channel entries read per user", "microseconds": "Time for the beams (µs)"}
_SAMPLED_DROPS = 100


@dataclass(kw_only=True)
class Config(Scenario):
    """The keys of configs/tradeoff.yaml."""

    distances: Annotated[list[float], Each(Number("m", above=0))]
    trials: Count = 200
    timed_batches: Count = 15


def run(request: Request) -> None:
    config = _fits.within_array(request.load(Config))
    study = schema.as_study(config, {"users.distance": config.distances})
    summary = request.run_study(study, part="rates").summary.copy()
    with request.output(config) as folder:
        seconds = _timing.precoder_seconds(config, config.timed_batches)
        schemes = [config.schemes[name] for name in summary.scheme]
        summary["entries"] = [
            entries_read(config.replace({"users.distance": distance}), scheme)
            for distance, scheme in zip(summary["users.distance"], schemes, strict=True)
        ]
        summary["microseconds"] = [1e6 * seconds[name] for name in summary.scheme]
        summary["rank"] = [
            x if isinstance(x := s.precoder.given.get("rank"), int) else 0 for s in schemes
        ]
        summary["tiles"] = [scheme.precoder.get("tiles", 1) for scheme in schemes]
        tables.write_csv(summary, folder / "summary.csv")
    tables.show(summary.groupby("scheme", sort=False)[list(_COSTS)].mean().reset_index())


def entries_read(scenario: Scenario, scheme: Scheme) -> float:
    """Return the mean number of entries of a user's channel that a scheme's beams depend on."""
    array = scenario.geometry
    estimators = [part.build() for part in scheme.estimators]
    if counts := [len(x.elements_read) for x in estimators if hasattr(x, "elements_read")]:
        return min(counts)
    if not isinstance(array, xlsim.URA):
        return array.num_elements
    return array.num_polarizations * _places_read(scenario, scheme, array)


def _places_read(scenario: Scenario, scheme: Scheme, array: "xlsim.URA") -> float:
    rows, columns = array.num_vertical, array.num_horizontal
    model = scenario.downlink(scheme)
    precoder: Any = model.precoder
    positions, clusters = generated(scenario, _SAMPLED_DROPS)
    if isinstance(precoder, xlsim.TZF):
        return rows + columns - 1
    if isinstance(precoder, xlsim.SZF):
        rank: Any = precoder.rank
        whole_columns = precoder.tiles
        if rank == "auto":  # it reads the outer columns of each tile too
            powers = {"noise_power": scenario.noise, "tx_power": scenario.tx_power}
            rank = xlsim.to_numpy(precoder.ranks(h=model.channel(positions), **powers)).mean()
            whole_columns = min(3 * precoder.tiles, columns)
        return rank * columns + whole_columns * (rows - rank)
    if isinstance(precoder, xlsim.MZF) and not getattr(model.scheduler, "orthogonal", False):
        scheduler = model.scheduler or precoder.default_scheduler
        schedule = scheduler(positions, groups=clusters if scheme.grouping == "clusters" else None)
        bands, groups = xlsim.to_numpy(schedule.num_rows), xlsim.to_numpy(schedule.groups)
        return np.take_along_axis(bands, groups, 1).mean() * precoder.view.num_columns
    return rows * columns


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    # SZF schemes of a fixed rank make one curve for each number of tiles.
    tiled = summary.tiles.map(lambda tiles: "szf" if tiles == 1 else f"szf, {tiles} tiles")
    summary["curve"] = tiled.where(summary["rank"] > 0, summary.scheme)
    distances = summary.groupby("users.distance")
    shape: dict[str, Any] = {
        "nrows": 2,
        "ncols": len(distances),
        "size": (2.4 * len(distances), 4.4),
    }
    with style.figure(
        folder / "tradeoff", **shape, sharey=True, sharex="row", squeeze=False
    ) as grid:
        for column, (distance, rows) in zip(grid.T, distances, strict=True):
            column[0].set_title(f"Users at {distance:g} to {2 * distance:g} m")
            for axes, (cost, label) in zip(column, _COSTS.items(), strict=True):
                _draw(axes, rows, cost)
                axes.set(xlabel=label, ylim=(0, 1.12 * summary.mean_sum_rate.max()))
        for axes in grid[:, 0]:
            axes.set_ylabel("Mean sum rate (bit/s/Hz)")
        style.legend(grid, columns=8)


def _draw(axes: Any, summary: pd.DataFrame, cost: str) -> None:
    for index, (name, rows) in enumerate(summary.groupby("curve", sort=False)):
        look = style.line(index) | {"markersize": 4, "linestyle": "-" if len(rows) > 1 else ""}
        axes.semilogx(rows[cost], rows.mean_sum_rate, label=style.plain(name), **look)
        limits = rows.mean_sum_rate_low, rows.mean_sum_rate_high
        axes.vlines(rows[cost], *limits, color=look["color"], linewidth=0.8)
        for _, row in rows[rows["rank"] > 0].iterrows():
            text = {"textcoords": "offset points", "color": look["color"], "fontsize": 7}
            offset = (-5, 3) if row.tiles == 1 else (1, -9)
            axes.annotate(row["rank"], (row[cost], row.mean_sum_rate), offset, **text)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
