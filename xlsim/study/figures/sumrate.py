"""The paper's distribution of the sum rate for 2, 3 and 4 clusters."""

from pathlib import Path

from xlsim.study.figures import _paper
from xlsim.study.results import plots
from xlsim.study.results.loading import load_results

run = _paper.run

_KEY = "users.num_clusters"


def plot(folder: Path) -> None:
    """Draw sumrate.png and sumrate.pdf. The paper's source has no points for this figure."""
    results = load_results(folder)
    if list(results.sweep) != [_KEY]:  # --set has made it another study
        plots.remove(folder, "sumrate")
        plots.plot(results)
        return
    plots.remove(folder, *plots.PICTURES)
    clusters = results.sweep[_KEY]
    with plots.panels(folder / "sumrate", len(clusters), size=(2.4, 2.7), sharex=True) as axes:
        for point, panel in enumerate(axes):
            plots.distributions(panel, results, point, "sum_rate", _paper.NAMES)
            panel.set_title(f"{clusters[point]} clusters")
        axes[0].figure.supxlabel(_paper.caption(results), fontsize="medium")
