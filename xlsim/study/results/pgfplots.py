"""Write a table for each scheme, and a LaTeX document that plots them."""

import string
from pathlib import Path

import numpy as np
import pandas as pd

from xlsim.study.results import plots, statistics, style
from xlsim.study.results.files import safe_names, write_text
from xlsim.study.results.stored import StoredStudy
from xlsim.study.results.summary import COLUMNS
from xlsim.study.results.tex import to_tex

_METRIC = "median_sinr_db"
_CDF_STEPS = 200
_FILE_NAME_LENGTH = 40
_COLUMN_NAME_LENGTH = 60
# Colours, marks and dashes repeat at different counts, so that no two curves look alike.
_MARKS = ("*", "square*", "triangle*", "diamond*", "x")
_DASHES = ("solid", "dashed", "dashdotted", "dotted")
_DOCUMENT = string.Template(r"""\documentclass{standalone}
\usepackage{pgfplots}
\pgfplotsset{compat=1.16}
\begin{document}
\begin{tikzpicture}
\begin{axis}[$options, legend pos=outer north east]
$curves
\end{axis}
\end{tikzpicture}
\end{document}
""")


_Curves = dict[str, str]  # the legend of each, by what follows the word "table" in \addplot


def write(study: StoredStudy, folder: Path) -> None:
    """Fill the subfolder pgfplots: with the SINR against the sweep, or else the sum rate's CDF."""
    folder = folder / "pgfplots"
    stems = safe_names(study.schemes, _FILE_NAME_LENGTH)
    if study.sweep:
        curves, options = _write_sweeps(study, folder, stems), _sweep_options(study)
    else:
        curves = _write_distributions(study, folder, stems)
        options = [f"xlabel={{{plots.variable_label('sum_rate')}}}", "ylabel={Empirical CDF}"]
    commands = [
        rf"\addplot[{_look(index, is_cdf=not study.sweep)}] table {table}; "
        rf"\addlegendentry{{{to_tex(legend)}}}"
        for index, (table, legend) in enumerate(curves.items())
    ]
    text = _DOCUMENT.substitute(options=", ".join(options), curves="\n".join(commands))
    write_text(folder / "figure.tex", text)


def _write_distributions(study: StoredStudy, folder: Path, stems: dict[str, str]) -> _Curves:
    curves = {}
    for (scheme, stem), arrays in zip(stems.items(), study.each_scheme(0), strict=True):
        _write_table(folder / f"{stem}.dat", [_numbers(study, scheme)])
        rates, shares = statistics.cdf(arrays["sum_rate"], _CDF_STEPS)
        _write_table(folder / f"{stem}-cdf.dat", [pd.DataFrame({"sum_rate": rates, "cdf": shares})])
        curves[f"{{{stem}-cdf.dat}}"] = scheme
    return curves


def _write_sweeps(study: StoredStudy, folder: Path, stems: dict[str, str]) -> _Curves:
    """Write each scheme's table, and with several swept keys also one for each of its curves."""
    key, others = plots.split_sweep(study.sweep)
    x_column = safe_names(study.summary.columns.drop("scheme"), _COLUMN_NAME_LENGTH)[key]
    curves = {}
    for scheme, stem in stems.items():
        rows = _numbers(study, scheme).sort_values([*others, key])
        blocks = [block for _, block in rows.groupby(others)] if others else [rows]
        _write_table(folder / f"{stem}.dat", blocks)
        for number, block in enumerate(blocks, start=1):
            file = f"{stem}.dat"
            if others:
                file = f"{stem}-{number}.dat"
                _write_table(folder / file, [block])
            labels = [f"{other} = {study.summary.at[block.index[0], other]}" for other in others]
            curves[f"[x={x_column}, y={_METRIC}] {{{file}}}"] = ", ".join([scheme, *labels])
    return curves


def _sweep_options(study: StoredStudy) -> list[str]:
    key, _ = plots.split_sweep(study.sweep)
    labels = study.sweep[key]
    options = [f"xlabel={{{to_tex(key)}}}", f"ylabel={{{style.sentence(COLUMNS[_METRIC].label)}}}"]
    if isinstance(labels[0], str):
        places = ", ".join(map(str, range(len(labels))))
        texts = ", ".join(f"{{{to_tex(label)}}}" for label in labels)
        options += [f"xtick={{{places}}}", f"xticklabels={{{texts}}}"]
    elif plots.is_geometric(np.unique(labels)):
        options.append("xmode=log")
    return options


def _numbers(study: StoredStudy, scheme: str) -> pd.DataFrame:
    """Return a scheme's rows of the summary, where a text label is its place in the sweep."""
    rows = study.summary[study.summary["scheme"] == scheme].drop(columns="scheme")
    for key, labels in study.sweep.items():
        if isinstance(labels[0], str):
            rows[key] = rows[key].map(labels.index)
    return rows


def _write_table(path: Path, blocks: list[pd.DataFrame]) -> None:
    """Write blocks with an empty line between them, where pgfplots breaks the curve."""
    header = " ".join(safe_names(blocks[0].columns, _COLUMN_NAME_LENGTH).values())
    texts = [
        block.to_csv(sep=" ", index=False, header=False, na_rep="nan", lineterminator="\n")
        for block in blocks
    ]
    write_text(path, header + "\n" + "\n".join(texts))


def _look(index: int, is_cdf: bool) -> str:
    red, green, blue = bytes.fromhex(style.line(index)["color"].removeprefix("#"))
    colour = f"color={{rgb,255:red,{red};green,{green};blue,{blue}}}"
    marks = f"mark={_MARKS[index % len(_MARKS)]}, mark options={{solid}}"
    dashes = _DASHES[index % len(_DASHES)]
    return ", ".join([colour, dashes, "const plot, no marks" if is_cdf else marks])
