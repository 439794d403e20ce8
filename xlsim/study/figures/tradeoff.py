"""Sum rate against channel entries read, and against time."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from xlsim.core.settings import Count, Each, Number
from xlsim.study.config import schema
from xlsim.study.config.schema import Scenario
from xlsim.study.config.scheme import Scheme
from xlsim.study.figures import Request, _fits, _timing
from xlsim.study.results import style, tables

_COSTS = {"entries": "Channel entries read per user", "microseconds": "Time for the beams (µs)"}
_PANEL_WIDTH, _HEIGHT = 2.4, 4.4  # inches
_HEADROOM = 1.12  # over the highest rate, for the labels of the ranks


@dataclass(kw_only=True)
class TradeoffConfig(Scenario):
    """The keys of configs/tradeoff.yaml."""

    distances: Annotated[list[float], Each(Number("m", above=0))]
    trials: Count = 200
    timed_batches: Count = 15


def run(request: Request) -> None:
    config = _fits.within_array(request.load(TradeoffConfig))
    study = schema.as_study(config, {"users.distance": config.distances}, cost=True)
    summary = request.run_study(study, part="rates").summary.copy()
    with request.output(config) as folder:
        seconds = _timing.precoder_seconds(config, config.timed_batches)
        schemes = [config.schemes[name] for name in summary.scheme]
        summary["entries"] = summary.mean_entries
        summary["microseconds"] = [1e6 * seconds[name] for name in summary.scheme]
        summary["rank"] = [_fixed_rank(scheme) for scheme in schemes]
        summary["tiles"] = [scheme.precoder.get("tiles", 1) for scheme in schemes]
        tables.write_csv(summary, folder / "summary.csv")
    tables.show(summary.groupby("scheme", sort=False)[list(_COSTS)].mean().reset_index())


def _fixed_rank(scheme: Scheme) -> int:
    """Return the rank that a scheme gives its precoder, or 0 if it gives no number."""
    rank = scheme.precoder.given.get("rank")
    return rank if isinstance(rank, int) else 0


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    # SZF schemes of a fixed rank make one curve for each number of tiles.
    tiled = summary.tiles.map(lambda tiles: "szf" if tiles == 1 else f"szf, {tiles} tiles")
    summary["curve"] = tiled.where(summary["rank"] > 0, summary.scheme)
    distances = summary.groupby("users.distance")
    size = _PANEL_WIDTH * len(distances), _HEIGHT
    layout: dict[str, Any] = {"sharey": True, "sharex": "row", "squeeze": False}
    with style.figure(folder / "tradeoff", 2, len(distances), size, **layout) as grid:
        for column, (distance, rows) in zip(grid.T, distances, strict=True):
            column[0].set_title(f"Users at {distance:g} to {2 * distance:g} m")
            for axes, (cost, label) in zip(column, _COSTS.items(), strict=True):
                _draw(axes, rows, cost)
                axes.set(xlabel=label, ylim=(0, _HEADROOM * summary.mean_sum_rate.max()))
        for axes in grid[:, 0]:
            axes.set_ylabel("Mean sum rate (bit/s/Hz)")
        style.legend(grid, columns=9)


def _draw(axes: Any, summary: pd.DataFrame, cost: str) -> None:
    for index, (name, rows) in enumerate(summary.groupby("curve", sort=False)):
        look = style.line(index) | {"markersize": 4, "linestyle": "-" if len(rows) > 1 else ""}
        axes.semilogx(rows[cost], rows.mean_sum_rate, label=style.plain(name), **look)
        limits = rows.mean_sum_rate_low, rows.mean_sum_rate_high
        axes.vlines(rows[cost], *limits, color=look["color"], linewidth=0.8)
        text = {"textcoords": "offset points", "color": look["color"], "fontsize": 7}
        for _, row in rows[rows["rank"] > 0].iterrows():
            offset = (-5, 3) if row.tiles == 1 else (1, -9)
            axes.annotate(row["rank"], (row[cost], row.mean_sum_rate), offset, **text)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
