"""What the results of a network over slots have beside those of one cell."""

from typing import Any

import numpy as np

from xlsim.study.results import statistics, style
from xlsim.study.results.statistics import Interval

VARIABLES = ("rate", "served", "bler", "file_delay", "arrived", "queued")


def intervals(values: dict[str, np.ndarray], num_cells: int) -> dict[str, Interval]:
    """Return the columns of the summary, from `VARIABLES` `[drops, users, ...]`."""
    rate = values["rate"]
    totals, squares = rate.sum(axis=1), (rate**2).sum(axis=1)
    found = {
        "median_user_rate": statistics.quantile(rate, 0.5),
        "edge_user_rate": statistics.quantile(rate, 0.05),
        "mean_cell_rate": statistics.mean_sum(totals / num_cells, rate.shape[1]),
        "jain_index": statistics.mean(
            totals**2 / np.maximum(rate.shape[1] * squares, 1e-300), squares > 0
        ),
    }
    if values["bler"].size:
        sent = values["served"]
        found["mean_bler"] = statistics.mean((values["bler"] * sent).sum(1), sent.sum(1))
    if (delays := values["file_delay"]).size:
        done = np.isfinite(delays).sum(axis=(1, 2))
        found["mean_file_delay"] = statistics.mean(np.nansum(delays, axis=(1, 2)), done)
        found["queued_share"] = statistics.mean(values["queued"].sum(1), values["arrived"].sum(1))
    return found


def draw_map(axes: Any, results: Any, point: int = 0, scheme: int = 0) -> None:
    """Draw the cells, and the users of the first drop in the colour of their rates."""
    cells = np.array(results.metadata["study"]["cells"][point])
    _, places, arrays = next(x for x in results.chunks(point) if scheme in x[1])
    rate, cell = (arrays[name][0, places.index(scheme)] for name in ("rate", "cell"))
    users = arrays["positions"][0, :, :2]
    for line in np.stack([users, cells[cell, :2]], axis=-1):
        axes.plot(*line, color="0.85", linewidth=0.4, zorder=1)
    dots = axes.scatter(*users.T, c=rate, s=9, zorder=2, vmin=0)
    bearings = np.radians(cells[:, 3])
    axes.quiver(
        *cells[:, :2].T, np.cos(bearings), np.sin(bearings), scale=14, width=0.007, zorder=3
    )
    axes.figure.colorbar(dots, ax=axes, label="User rate (bit/s/Hz)")
    title = style.plain(f"First drop, {results.schemes[scheme]}")
    axes.set(xlabel="x (m)", ylabel="y (m)", title=title)
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(False)
