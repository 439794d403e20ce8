"""The paper's median SINR against the spread within a cluster."""

from pathlib import Path

from xlsim.study.figures import _paper

run = _paper.run


def plot(folder: Path) -> None:
    """Draw spread.png and spread.pdf."""
    label = r"Elevation spread in a cluster $\sigma$ (degrees)"
    _paper.plot_median_sinr(folder, "spread", "cluster_spread", label)
