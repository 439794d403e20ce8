"""Write results for MATLAB, spreadsheets and pgfplots."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io

from xlsim.io.text import format_bytes
from xlsim.study.results import plots, statistics, style, tables
from xlsim.study.results.files import atomic, write_text
from xlsim.study.results.loading import Results
from xlsim.study.run.chunks import COSTS

MAX_MAT_BYTES = 2e9  # MATLAB's limit for one variable, unless it wrote the file itself

_CDF_STEPS = 200
_MARKS = ("*", "square*", "triangle*", "diamond*", "x")
_DASHES = ("solid", "dashed", "dashdotted", "dotted")
_TEX = {character: rf"\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def export(results: Results, folder: Path, formats: Iterable[str]) -> None:
    """Write results into a folder, in some of the `FORMATS`."""
    for name in formats:
        FORMATS[name](results, folder)


def _write_csv(results: Results, folder: Path) -> None:
    tables.write_csv(results.summary, folder / "summary.csv")
    tables.write_csv(_rows(results, per_user=False), folder / "drops.csv")
    tables.write_csv(_rows(results, per_user=True), folder / "users.csv")


def _rows(results: Results, per_user: bool) -> Iterator[pd.DataFrame]:
    """Yield, a chunk at a time, a row for each drop and scheme, or for each of their users."""
    linked = ("mcs", "bler", "throughput") if results.metadata["study"]["throughput"] else ()
    for point, labels in enumerate(results.points()):
        for drops, schemes, arrays in results.chunks(point):
            shape = arrays["sinr" if per_user else "sum_rate"].shape
            drop, scheme, *user = np.indices(shape).reshape(len(shape), -1)
            positions = arrays.pop("positions", None)
            columns: dict[str, Any] = {"scheme": np.array(results.schemes)[schemes][scheme]}
            columns["drop"] = drop + drops.start
            if per_user:
                columns["user"] = user[0]
                if positions is not None:
                    columns |= dict(zip("xyz", positions[drop, user[0]].T, strict=True))
                columns["sinr_db"] = statistics.to_db(arrays["sinr"]).round(6).ravel()
                arrays |= {name: arrays.pop(name, np.full(shape, np.nan)) for name in linked}
            elif "mean_entries" in results.summary:  # a sweep may have points without
                arrays |= {name: arrays.pop(name, np.full(shape, np.nan)) for name in COSTS}
            columns |= {name: x.ravel() for name, x in arrays.items() if x.shape == shape}
            yield pd.DataFrame(labels | columns)


def _write_mat(results: Results, folder: Path) -> None:
    layout = results.metadata["study"]
    widest = max(len(results.schemes), 3)  # the positions have three coordinates
    size = 8 * len(layout["trials"]) * widest * max(layout["trials"]) * max(layout["users"])
    if size > MAX_MAT_BYTES:
        raise ValueError(
            f"a variable of the .mat file would have {format_bytes(size)}; the limit is "
            f"{format_bytes(MAX_MAT_BYTES)}; use --format csv or --format pgfplots"
        )
    drops = results.drops
    fields = dict(zip(results.summary, _unique(results.summary, 60), strict=True))
    contents = {
        "summary": {fields[name]: _for_matlab(results.summary[name]) for name in results.summary},
        "coords": {
            fields.get(dim, dim): _for_matlab(drops[dim].to_series()) for dim in drops.sizes
        },
        "dims": {n: np.array([fields.get(d, d) for d in x.dims], object) for n, x in drops.items()},
    } | {str(name): x.to_numpy() for name, x in drops.items()}
    with atomic(folder / "results.mat") as file:
        scipy.io.savemat(file, contents, long_field_names=True, oned_as="column")


def _for_matlab(column: pd.Series) -> np.ndarray:
    """Return numbers as doubles, and texts as what becomes a cell array."""
    return column.to_numpy(float if pd.api.types.is_numeric_dtype(column) else object)


def _write_pgfplots(results: Results, folder: Path) -> None:
    """Write tables for each scheme, and a document that plots them."""
    folder = folder / "pgfplots"
    key = max(results.sweep, key=lambda key: len(results.sweep[key]), default=None)
    summary = results.summary.drop(columns="scheme")
    for name, labels in results.sweep.items():
        if isinstance(labels[0], str):  # a table holds numbers: give the place in the sweep
            summary[name] = summary[name].map(labels.index)
    columns = dict(zip(summary, _unique(summary, 60), strict=True))
    others = [other for other in results.sweep if other != key]

    lines: list[str] = []
    rates = results.each_scheme(0, "sum_rate")
    for index, stem in enumerate(_unique(results.schemes, 40)):
        rows, name = summary[index :: len(results.schemes)], results.schemes[index]
        rows = rows.sort_values([*others, key]) if key else rows
        blocks = [block for _, block in rows.groupby(others)] if others else [rows]
        _write_table(folder / f"{stem}.dat", [block.rename(columns=columns) for block in blocks])
        if key is None:
            x, share = statistics.cdf(next(rates)["sum_rate"], _CDF_STEPS)
            _write_table(folder / f"{stem}-cdf.dat", [pd.DataFrame({"sum_rate": x, "cdf": share})])
            lines.append(_plot(len(lines), "const plot, no marks", f"{{{stem}-cdf.dat}}", name))
        for number, block in enumerate(blocks if key else (), 1):
            file, labels = f"{stem}.dat", results.summary.loc[block.index[0], others]
            if others:
                file = f"{stem}-{number}.dat"
                _write_table(folder / file, [block.rename(columns=columns)])
            legend = ", ".join([name, *(f"{other} = {x}" for other, x in labels.items())])
            table = f"[x={columns[key]}, y=median_sinr_db] {{{file}}}"
            mark = f"mark={_MARKS[len(lines) % len(_MARKS)]}, mark options={{solid}}"
            lines.append(_plot(len(lines), mark, table, legend))
    write_text(folder / "figure.tex", _document(results, key, lines))


def _plot(index: int, options: str, table: str, legend: str) -> str:
    """Return a curve. Colours, marks and dashes repeat at different counts, so none is alike."""
    red, green, blue = bytes.fromhex(style.line(index)["color"][1:])
    look = f"color={{rgb,255:red,{red};green,{green};blue,{blue}}}, {_DASHES[index % len(_DASHES)]}"
    return rf"\addplot[{look}, {options}] table {table}; \addlegendentry{{{_tex(legend)}}}"


def _write_table(path: Path, blocks: list[pd.DataFrame]) -> None:
    """Write blocks with an empty line between them, where pgfplots breaks the curve."""
    parts = (
        block.to_csv(sep=" ", index=False, header=i == 0, na_rep="nan", lineterminator="\n")
        for i, block in enumerate(blocks)
    )
    write_text(path, "\n".join(parts))


def _document(results: Results, key: str | None, lines: list[str]) -> str:
    if key is None:
        options = ["xlabel={Sum rate (bit/s/Hz)}", "ylabel={Empirical CDF}"]
    else:
        labels = results.sweep[key]
        options = [f"xlabel={{{_tex(key)}}}", f"ylabel={{{plots.METRICS['median_sinr_db']}}}"]
        if isinstance(labels[0], str):
            ticks = ", ".join(f"{{{_tex(label)}}}" for label in labels)
            options += ["xtick=data", f"xticklabels={{{ticks}}}"]
        elif plots.is_geometric(np.unique(labels)):
            options.append("xmode=log")
    return "\n".join(
        [
            r"\documentclass{standalone}",
            r"\usepackage{pgfplots}",
            r"\pgfplotsset{compat=1.16}",
            r"\begin{document}",
            r"\begin{tikzpicture}",
            rf"\begin{{axis}}[{', '.join(options)}, legend pos=outer north east]",
            *lines,
            r"\end{axis}",
            r"\end{tikzpicture}",
            r"\end{document}",
            "",
        ]
    )


def _tex(text: str) -> str:
    return "".join(_TEX.get(character, character) for character in text)


def _unique(names: Iterable[Any], length: int) -> list[str]:
    """Turn names into distinct words that serve as file names anywhere and as MATLAB fields."""
    words: dict[str, str] = {}
    for name in names:
        word = re.sub(r"[^A-Za-z0-9]+", "_", unicodedata.normalize("NFKD", name)).strip("_")[
            :length
        ]
        if not word[:1].isalpha() or re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d", word):
            word = f"x{word}"  # Windows keeps those names for devices
        candidates = (word, *(f"{word}_{number}" for number in range(2, len(words) + 2)))
        word = next(free for free in candidates if free.lower() not in words)
        words[word.lower()] = word
    return list(words.values())


FORMATS = {"csv": _write_csv, "pgfplots": _write_pgfplots, "mat": _write_mat}
