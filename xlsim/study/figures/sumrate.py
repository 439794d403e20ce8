"""The paper's distribution of the sum rate for 2, 3 and 4 clusters."""

from pathlib import Path

from xlsim.study.figures import _paper
from xlsim.study.results import plots

run = _paper.run

_KEY = "users.num_clusters"


def plot(folder: Path) -> None:
    """Draw sumrate.png and sumrate.pdf. The paper's source has no points for this figure."""
    if (results := _paper.load_if_swept(folder, "sumrate", _KEY)) is None:
        return
    clusters = results.sweep[_KEY]
    with plots.panels(folder / "sumrate", len(clusters), size=(2.4, 2.7), sharex=True) as panels:
        for point, axes in enumerate(panels):
            plots.distributions(axes, results, point, "sum_rate", _paper.NAMES)
            axes.set_title(f"{clusters[point]} clusters")
        panels[0].figure.supxlabel(_paper.caption(results), fontsize="medium")
