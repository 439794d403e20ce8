"""The plots that every study gets."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xlsim.core import checks
from xlsim.study.results import statistics, style, system
from xlsim.study.results.loading import Results, served_sinr

MAX_PANELS = 24
METRICS = {
    "median_user_rate": "Median user rate (bit/s/Hz)",
    "edge_user_rate": "5th percentile of user rates (bit/s/Hz)",
    "mean_cell_rate": "Mean cell rate (bit/s/Hz)",
    "jain_index": "Jain's index",
    "mean_file_delay": "Mean file delay (s)",
    "median_sinr_db": "Median SINR (dB)",
    "mean_sum_rate": "Mean sum rate (bit/s/Hz)",
    "mean_throughput": "Mean throughput (bit/s/Hz)",
    "mean_energy_efficiency": "Mean energy efficiency (bit/s/Hz/W)",
}

_COLUMNS = 3
_CDF_STEPS = 1000
_FEWEST_FOR_A_BAND = 50  # drops: round a CDF it would hide the curves
_BAND = {"alpha": 0.2, "linewidth": 0}
# By the last word of a swept key.
_UNITS = {
    "distance": "m",
    "spread": "degrees",
    "error": "degrees",
    "threshold": "degrees",
    "frequency": "Hz",
    "bandwidth": "Hz",
}


def plot(results: Results) -> list[Any]:
    """Save each metric against the sweep or, without a sweep, the distributions."""
    names = [name for name in METRICS if name in results.summary] if results.sweep else ["cdf"]
    names += ["map"] * ("cells" in results.metadata["study"])
    remove(results.folder, *{"cdf", *METRICS} - {*names})
    return [draw(results, None if name == "cdf" else name, results.folder / name) for name in names]


def remove(folder: Path, *stems: str) -> None:
    """Delete the pictures of an earlier run that no longer show the folder's study."""
    for stem, suffix in itertools.product(stems, ("png", "pdf")):
        (folder / f"{stem}.{suffix}").unlink(missing_ok=True)


def draw(results: Results, metric: str | None = None, stem: Path | None = None) -> Any:
    """Return the figure of a metric, or of the distributions if there is no sweep."""
    known = [name for name in METRICS if name in results.summary]
    is_system = "cells" in results.metadata["study"]
    metric = checks.choice("metric", metric or known[0], known + ["map"] * is_system)
    if metric == "map":
        with style.figure(stem, size=(4.4, 3.5)) as axes:
            system.draw_map(axes, results)
        return axes.figure
    if not results.sweep:
        with style.figure(stem, ncols=2, sharey=True) as axes:
            for panel, name in zip(
                axes, ("sinr", "rate" if is_system else "sum_rate"), strict=True
            ):
                distributions(panel, results, 0, name)
                panel.label_outer()
            style.legend(axes)
        return axes[0].figure
    # The longest sweep runs along the x axis, and the other keys make the panels.
    key = max(results.sweep, key=lambda key: len(results.sweep[key]))
    summary, others = results.summary, [other for other in results.sweep if other != key]
    groups = list(summary.groupby(others, sort=False)) if others else [((), summary)]
    with panels(stem, len(groups)) as axes:
        for panel, (values, rows) in zip(axes, groups, strict=False):
            curves(panel, rows, key, metric)
            title = (style.plain(f"{k} = {v}") for k, v in zip(others, values, strict=True))
            panel.set_title("\n".join(title))
    return axes[0].figure


@contextmanager
def panels(
    stem: Path | None, count: int, size: tuple[float, float] = style.PANEL, **subplots: Any
) -> Iterator[list[Any]]:
    """Yield up to `MAX_PANELS` panels that share their y axis and a legend, and save them."""
    if count > MAX_PANELS:
        checks.warn(f"only the first {MAX_PANELS} of {count} panels are drawn; summary.csv has all")
    count = min(count, MAX_PANELS)
    rows, columns = math.ceil(count / _COLUMNS), min(count, _COLUMNS)
    size = (size[0] * columns, size[1] * rows)
    with style.figure(stem, rows, columns, size, sharey=True, squeeze=False, **subplots) as grid:
        for unused in grid.flat[count:]:
            unused.remove()
        yield list(grid.flat[:count])
        for inner in grid[:, 1:].flat:
            inner.set_ylabel("")
        style.legend(grid.flat[:count])


def curves(
    axes: Any,
    summary: pd.DataFrame,
    key: str,
    metric: str,
    names: Mapping[str, str] | None = None,
    **line: Any,
) -> None:
    """Draw a metric against a swept key: for each scheme a line and its confidence band."""
    is_numeric = pd.api.types.is_numeric_dtype(summary[key])
    for index, (scheme, rows) in enumerate(summary.groupby("scheme", sort=False)):
        rows = rows.sort_values(key) if is_numeric else rows
        x = rows[key] if is_numeric else rows[key].map(style.plain)
        look = style.line(index) | line
        axes.plot(x, rows[metric], label=_name(str(scheme), names), **look)
        low, high = rows[f"{metric}_low"], rows[f"{metric}_high"]
        axes.fill_between(x, low, high, color=look["color"], **_BAND)
    if is_numeric and is_geometric(np.unique(summary[key])):
        axes.set_xscale("log")
    elif pd.api.types.is_integer_dtype(summary[key]):
        axes.xaxis.get_major_locator().set_params(integer=True)
    unit = _UNITS.get(key.replace(".", "_").rpartition("_")[2])
    axes.set_xlabel(style.plain(f"{key} ({unit})" if unit else key))
    axes.set_ylabel(METRICS[metric])


def distributions(
    axes: Any, results: Results, point: int, name: str, names: Mapping[str, str] | None = None
) -> None:
    """Draw each scheme's empirical CDF of "sinr", "rate" or "sum_rate", with its band."""
    for index, found in enumerate(results.each_scheme(point, name, "served", "groups")):
        scheme, values = (
            results.schemes[index],
            served_sinr(found) if name == "sinr" else found[name],
        )
        if np.isnan(values).all():
            continue
        x, share = statistics.cdf(
            statistics.to_db(values) if name == "sinr" else values, _CDF_STEPS
        )
        look = style.line(index) | {"marker": None}
        axes.step(x, share, where="post", label=_name(scheme, names), **look)
        if len(values) < _FEWEST_FOR_A_BAND:
            continue
        margin = statistics.cdf_margin(len(values))
        axes.fill_between(
            x, share - margin, share + margin, step="post", color=look["color"], **_BAND
        )
    label = {"sinr": "SINR (dB)", "rate": "User rate (bit/s/Hz)"}.get(name, "Sum rate (bit/s/Hz)")
    axes.set(xlabel=label, ylabel="Empirical CDF", ylim=(0, 1))


def _name(scheme: str, names: Mapping[str, str] | None) -> str:
    return (names or {}).get(scheme) or style.plain(scheme)


def is_geometric(values: np.ndarray) -> bool:
    """Whether sorted values span a decade, and are more evenly spaced on a logarithmic axis."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return False
    steps, ratios = np.diff(values), np.diff(np.log(values))
    return bool(ratios.max() / ratios.sum() < steps.max() / steps.sum())
