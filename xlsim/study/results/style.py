"""One look for all figures, sized for the columns of a paper."""

import functools
import io
import textwrap
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text

from xlsim.core.checks import warn
from xlsim.study.results.files import atomic

PANEL = (3.5, 2.7)  # inches

# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers and dashes do in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^vDPX<>"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_FONTS = ["STIXGeneral", "DejaVu Sans"]  # both come with Matplotlib
_LINE_LENGTH = 36  # of a label, in Latin letters
# Of a legend, in inches: an entry's sample line, a letter, and the height that a figure has for it.
_SAMPLE_WIDTH, _LETTER_WIDTH, _LEGEND_ROOM = 0.45, 0.055, 0.6
_SETTINGS: Any = {
    "font.family": _FONTS,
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


class _NotebookFigure(Figure):
    """A figure that a notebook shows, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=150, bbox_inches="tight")
        return picture.getvalue()


@contextmanager
def figure(
    stem: Path | None,
    nrows: int = 1,
    ncols: int = 1,
    size: tuple[float, float] | None = None,
    **subplots: Any,
) -> Iterator[Any]:
    """Yield the axes of a new figure, and then save it as `stem`.png and .pdf, if given."""
    with matplotlib.rc_context(_SETTINGS):
        size = size or (PANEL[0] * ncols, PANEL[1] * nrows)
        canvas = _NotebookFigure(size, layout="constrained")
        yield canvas.subplots(nrows, ncols, **subplots)
        for text in canvas.findobj(Text):
            _make_legible(text)
        if stem is None:
            return
        # Without a date, the same figure is the same file.
        for suffix, metadata in (("png", None), ("pdf", {"CreationDate": None})):
            with atomic(stem.with_name(f"{stem.name}.{suffix}")) as file:
                canvas.savefig(file, format=suffix, metadata=metadata, bbox_inches="tight")


def _make_legible(text: Any) -> None:
    """Find installed fonts for a text's letters. One that none has is shown by its number."""
    fonts = {letter: _font_with(letter) for letter in text.get_text() if not letter.isascii()}
    if fonts:
        text.set_fontfamily(list(dict.fromkeys([*_FONTS, *filter(None, fonts.values())])))
    if lost := {ord(letter): f"[U+{ord(letter):04X}]" for letter in fonts if not fonts[letter]}:
        warn(f"no installed font has the letters of {text.get_text()!r}; try a Noto font")
        text.set_text(text.get_text().translate(lost))


@functools.cache
def _font_with(letter: str) -> str | None:
    """Return the first font that has a letter: one of the usual ones, or any that is installed."""
    for name in (*_FONTS, *_installed_fonts()):
        path = font_manager.findfont(font_manager.FontProperties(family=[name]))
        if font_manager.get_font(path).get_char_index(ord(letter)):
            return name
    return None


@functools.cache
def _installed_fonts() -> list[str]:
    """Return the upright fonts of normal weight, also those newer than Matplotlib's cache."""
    manager = font_manager.fontManager
    known = {font.fname for font in manager.ttflist}
    for path in set(font_manager.findSystemFonts()) - known:
        with suppress(RuntimeError, OSError):
            manager.addfont(path)
    normal_weight = font_manager.weight_dict["normal"]
    upright = [font for font in manager.ttflist if font.style == "normal"]
    names = {font.name for font in upright if font.weight == normal_weight}
    # That font claims every letter, and draws a box for it.
    return sorted(name for name in names if not name.startswith("Last Resort"))


def line(index: int) -> dict[str, Any]:
    """Return the colour, marker and dashes of curve number `index`."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
    }


def sentence(text: str) -> str:
    """Return a text with a capital first letter, and its other letters as they are."""
    return text[:1].upper() + text[1:]


def plain(text: str) -> str:
    """Return a label that Matplotlib neither reads as a formula nor hides, in short lines."""
    length = int(_LINE_LENGTH * len(text) / max(_width(text), 1))
    text = "\n".join(textwrap.wrap(text, max(length, 1))).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _width(text: str) -> int:
    """Return the length of a text's longest line, with East Asian letters counted twice."""
    return max(sum(map(_letter_width, line)) for line in text.split("\n"))


def _letter_width(letter: str) -> int:
    return 2 if unicodedata.east_asian_width(letter) in ("W", "F") else 1


def legend(axes: Any, columns: int | None = None) -> None:
    """Put one legend above all panels, with each label once."""
    panels = np.ravel(axes)
    entries: dict[str, Any] = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    canvas = panels[0].figure
    widest = max(map(_width, entries), default=0)
    fitting = max(1, int(canvas.get_figwidth() / (_SAMPLE_WIDTH + _LETTER_WIDTH * widest)))
    made = canvas.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=columns or fitting,
        columnspacing=1.2,
    )
    for text in made.get_texts():
        _make_legible(text)
    # The panels keep their height, however many lines the names take.
    height = made.get_window_extent().height / canvas.dpi
    canvas.set_figheight(canvas.get_figheight() + max(height - _LEGEND_ROOM, 0))
