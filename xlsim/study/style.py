"""One look for all figures, sized for the columns of a paper."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from xlsim.study.files import atomic

PANEL = (3.5, 2.7)  # inches

# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers and dashes do in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^vDPX<>"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_SETTINGS: Any = {
    "font.family": "serif",
    "font.serif": ["STIXGeneral", "DejaVu Serif"],
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=COLOURS),
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 3,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "savefig.dpi": 250,
}


@contextmanager
def figure(
    stem: Path,
    nrows: int = 1,
    ncols: int = 1,
    size: tuple[float, float] | None = None,
    **subplots: Any,
) -> Iterator[Any]:
    """Yield the axes of a new figure, and then save it as `stem`.png and `stem`.pdf."""
    with matplotlib.rc_context(_SETTINGS):
        canvas = Figure(size or (PANEL[0] * ncols, PANEL[1] * nrows), layout="constrained")
        yield canvas.subplots(nrows, ncols, **subplots)
        # Without a date, the same figure is the same file.
        for suffix, metadata in (("png", None), ("pdf", {"CreationDate": None})):
            with atomic(stem.with_name(f"{stem.name}.{suffix}")) as file:
                canvas.savefig(file, format=suffix, metadata=metadata, bbox_inches="tight")


def line(index: int) -> dict[str, Any]:
    """Return the colour, marker and dashes of curve number `index`."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
    }


def plain(text: str) -> str:
    """Return a label that Matplotlib neither reads as a formula nor hides from the legend."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def legend(axes: Any, columns: int | None = None) -> None:
    """Put one legend above all panels, with each label once."""
    panels = np.ravel(axes)
    entries: dict[str, Any] = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    canvas = panels[0].figure
    widest = max(map(len, entries), default=0)
    fitting = max(1, int(canvas.get_figwidth() / (0.45 + 0.055 * widest)))
    canvas.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=columns or fitting,
        columnspacing=1.2,
    )
