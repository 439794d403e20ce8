"""Tables as CSV and in the terminal."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from xlsim.study.results.files import atomic
from xlsim.study.results.stored import StoredStudy
from xlsim.study.results.summary import COLUMNS

MAX_SHOWN_ROWS = 60

# A spreadsheet would run such a cell as a formula. An apostrophe in front keeps it text.
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def write_csv(table: pd.DataFrame | Iterable[pd.DataFrame], path: Path) -> None:
    """Write a table, or the parts of a long one, atomically and safely for spreadsheets."""
    with atomic(path) as file:
        for index, part in enumerate([table] if isinstance(table, pd.DataFrame) else table):
            safe = _map_text(part, lambda cell: f"'{cell}" if _FORMULA.match(cell) else cell)
            text = safe.to_csv(index=False, header=index == 0, lineterminator="\n")
            # Excel needs the byte-order mark to see UTF-8, and ASCII is better off without it.
            file.write(text.encode("utf-8-sig" if index == 0 and not text.isascii() else "utf-8"))


def read_csv(path: Path) -> pd.DataFrame:
    """Read what `write_csv` wrote. A scheme called 1 or NA is still text."""
    table = pd.read_csv(
        path,
        dtype={"scheme": str},
        keep_default_na=False,
        na_values=[""],
    )
    return _map_text(table, lambda cell: cell.removeprefix("'") if _FORMULA.match(cell) else cell)


def _map_text(table: pd.DataFrame, change: Any) -> pd.DataFrame:
    table = table.copy()
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(lambda x: change(x) if isinstance(x, str) else x)
    return table


def show(table: pd.DataFrame) -> None:
    """Print a table, without its middle if it is long."""
    print(table.to_string(index=False, max_rows=MAX_SHOWN_ROWS, float_format="{:.4g}".format))


def report(results: StoredStudy) -> None:
    """Print a table for each main column of the summary, and the flagged users if there are any."""
    for name, column in COLUMNS.items():
        if name in results.summary and column.printed_as:
            _show_by_scheme(
                results, column.label, results.summary[name].map(column.printed_as.format)
            )
    if (flagged := results.summary["flagged_users"]).any():
        title = "flagged users (not separable, or poorly estimated), over all drops"
        _show_by_scheme(results, title, flagged)


def _show_by_scheme(results: StoredStudy, title: str, values: pd.Series) -> None:
    """Print a column of the summary with a row for each point and a column for each scheme."""
    by_point = values.to_numpy().reshape(-1, len(results.schemes))
    table = pd.DataFrame(by_point, columns=results.schemes)
    print(title)
    show(pd.concat([pd.DataFrame(results.points()), table], axis=1))
