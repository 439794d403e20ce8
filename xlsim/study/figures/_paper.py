"""What the paper's three figures share."""

from pathlib import Path

import pandas as pd

from xlsim.study.config.schema import Study
from xlsim.study.figures import CONFIGS, Request
from xlsim.study.results import plots, style
from xlsim.study.results.loading import Results, load_results

NAMES = {
    "zf": "ZF",
    "zf_orth": "ZF, orthogonal",
    "mzf": "MZF",
    "mzf_greedy": "MZF, Algorithm 1",
    "tzf_orth": "TZF, orthogonal",
}
_HOLLOW_MARKERS = {"linestyle": "none", "markerfacecolor": "none", "markersize": 4.5}


def run(request: Request) -> None:
    """Run the figure's config as a study."""
    request.run_study(request.load(Study))


def published(figure: str) -> pd.DataFrame:
    """Return the points that the paper plots in a figure."""
    points = pd.read_csv(CONFIGS / "published.csv", comment="#")
    return points[points["figure"] == figure]


def caption(results: Results) -> str:
    """Name the set-up, so that a fitted or changed one never passes for the stated one."""
    figure, array = results.metadata["figure"], results.config["array"]
    changed = ", changed" if figure["settings"] else ""
    size = "own"
    if "num_horizontal" in array:
        size = rf"${array['num_horizontal']} \times {array['num_vertical']}$"
    return f"{figure['setup'].capitalize()} set-up{changed}: {size} elements"


def load_if_swept(folder: Path, figure: str, key: str) -> Results | None:
    """Return a figure's results if they sweep just `key`, and delete pictures that are out of date.

    If `--set` has made it another study, this draws the plots of any study and returns None.
    """
    results = load_results(folder)
    if list(results.sweep) == [key]:
        plots.remove(folder, *plots.PICTURES)
        return results
    plots.remove(folder, figure)
    plots.plot(results)
    return None


def plot_median_sinr(folder: Path, figure: str, column: str, label: str) -> None:
    """Draw the median SINR against a key of `users`, with the published points as markers."""
    key = f"users.{column}"
    if (results := load_if_swept(folder, figure, key)) is None:
        return
    with style.figure(folder / figure, size=(3.5, 3.1)) as axes:
        plots.curves(axes, results.summary, key, "median_sinr_db", NAMES, marker=None)
        for scheme, points in published(figure).groupby("scheme"):
            if scheme in results.schemes:
                look = style.line(results.schemes.index(str(scheme))) | _HOLLOW_MARKERS
                axes.plot(points[column], points["median_sinr_db"], **look)
        axes.plot([], [], color="0.3", marker="o", label="Markers: published", **_HOLLOW_MARKERS)
        axes.set(xscale="log", xlabel=label, title=caption(results))
        style.legend(axes, columns=3)
