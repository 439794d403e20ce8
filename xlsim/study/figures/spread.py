"""The paper's median SINR against the spread within a cluster."""

import warnings
from pathlib import Path

from xlsim.study.figures import Request, _paper


def run(request: Request) -> None:
    # At the paper's widest spreads a few elevations pass the zenith, and that is meant.
    with warnings.catch_warnings():
        if not request.settings:
            warnings.filterwarnings("ignore", "some users are behind the panel")
        _paper.run(request)


def plot(folder: Path) -> None:
    """Draw spread.png and spread.pdf."""
    label = r"Elevation spread in a cluster $\sigma$ (degrees)"
    _paper.plot_median_sinr(folder, "spread", "cluster_spread", label)
