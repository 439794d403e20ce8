"""Split delimited text into rows and cells, and tell numbers from comments."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from xlsim.core import quantities

DELIMITERS = ";\t|, "  # the comma comes late, since it may mark decimals
COMMENT = re.compile(r"(#+|%+|//)\s*")
END_COMMENT = re.compile(r"((?<=[\d\s])(#|//)|(?<=\s)%|(?<=\d)%(?=.*\w)).*")
NO_VALUE = re.compile(r"[-+]?(nan|inf)|na|n/a|#n/a|null|none|=.+", re.IGNORECASE)

_LONGEST_UNIT = 11  # letters, as in "wavelengths"
_LONGEST_SAMPLE = 10_000  # characters of a line that are looked at to guess a table's form


def split_rows(text: str, delimiter: str, skip: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the trimmed cells of each row after the first `skip` lines."""
    lines: Iterator[str] = itertools.islice(io.StringIO(text), skip, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    needs_trimming = bool(re.search(rf'[^\S\n{re.escape(delimiter)}]|"', text))
    line = skip + 1
    try:
        for row in reader:
            # An unclosed quote would swallow the rows below it.
            spans_lines = skip + reader.line_num > line
            if spans_lines and any(re.search(r"\n.*\d.*\d.*\d", cell) for cell in row):
                raise csv.Error("a quote is not closed")
            yield line, [cell.strip() for cell in row] if needs_trimming else row
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}") from None


def cells_of(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, without the empty ones at its end."""
    _, row = next(split_rows(line[:_LONGEST_SAMPLE], delimiter), (0, []))
    while row and not row[-1]:
        row.pop()
    return row


def join_rows(rows: Iterable[Sequence[Any]], delimiter: str = "\t") -> str:
    """Return the text that `split_rows` splits into these rows."""
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, perhaps with a unit."""
    try:
        _, unit = quantities.split_quantity(cell)
    except ValueError:
        return False
    return len(unit) <= _LONGEST_UNIT


def is_remark(cells: Sequence[str]) -> bool:
    """Whether cells beyond a table's last column are a note, and not a piece of the row."""
    return not cells or not is_number(cells[0])
