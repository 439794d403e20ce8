"""Tables as CSV and in the terminal."""

import codecs
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from xlsim.study.results.files import atomic
from xlsim.study.results.stored import StoredStudy
from xlsim.study.results.summary import COLUMNS

MAX_SHOWN_ROWS = 60

# A spreadsheet would run such a cell as a formula. An apostrophe in front keeps it text.
_FORMULA = r"('*\s*[=+\-@])"


def write_csv(table: pd.DataFrame | Iterable[pd.DataFrame], path: Path) -> None:
    """Write a table, or the parts of a long one, atomically and safely for spreadsheets.

    Excel sees UTF-8 only after a byte-order mark, and other programs read ASCII best without one.
    Which of the two it is shows only with the last part, so the text waits in a temporary file.
    """
    parts = [table] if isinstance(table, pd.DataFrame) else table
    with atomic(path) as file, tempfile.TemporaryFile(dir=path.parent) as waiting:
        is_ascii = True
        for index, part in enumerate(parts):
            safe = part.replace(f"^{_FORMULA}", r"'\1", regex=True)
            text = safe.to_csv(index=False, header=index == 0, lineterminator="\n")
            is_ascii &= text.isascii()
            waiting.write(text.encode("utf-8"))
        if not is_ascii:
            file.write(codecs.BOM_UTF8)
        waiting.seek(0)
        shutil.copyfileobj(waiting, file)


def read_csv(path: Path) -> pd.DataFrame:
    """Read what `write_csv` wrote. A scheme called 1 or NA is still text."""
    table = pd.read_csv(path, dtype={"scheme": str}, keep_default_na=False, na_values=[""])
    return table.replace(f"^'{_FORMULA}", r"\1", regex=True)


def show(table: pd.DataFrame) -> None:
    """Print a table, without its middle if it is long."""
    print(table.to_string(index=False, max_rows=MAX_SHOWN_ROWS, float_format="{:.4g}".format))


def report(results: StoredStudy) -> None:
    """Print a table for each main column of the summary, and the flagged users if there are any."""
    for name, column in COLUMNS.items():
        if name in results.summary and column.printed_as:
            texts = results.summary[name].map(column.printed_as.format)
            _show_by_scheme(results, column.label, texts)
    if (flagged := results.summary["flagged_users"]).any():
        title = "flagged users (not separable, or poorly estimated), over all drops"
        _show_by_scheme(results, title, flagged)


def _show_by_scheme(results: StoredStudy, title: str, values: pd.Series) -> None:
    """Print a column of the summary with a row for each point and a column for each scheme."""
    by_point = values.to_numpy().reshape(-1, len(results.schemes))
    table = pd.DataFrame(by_point, columns=results.schemes)
    print(title)
    show(pd.concat([pd.DataFrame(results.points()), table], axis=1))
