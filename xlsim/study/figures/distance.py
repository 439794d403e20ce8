"""The paper's median SINR against distance."""

from pathlib import Path

from xlsim.study.figures import _paper

run = _paper.run


def plot(folder: Path) -> None:
    """Draw distance.png and distance.pdf."""
    _paper.plot_median_sinr(folder, "distance", "distance", "Distance $d$ (m)")
