"""Tables as CSV and in the terminal."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from xlsim.study.files import atomic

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
