"""Read named columns from a text file, a workbook or a stored array."""

import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from xlsim.core import quantities as units
from xlsim.core.checks import warn
from xlsim.io import formats, grids
from xlsim.io import header as headers
from xlsim.io.form import TableForm
from xlsim.io.header import COMMENT, Column, Header
from xlsim.io.numbers import BadCellError, find_decimal_mark, to_numbers
from xlsim.io.text import read_text

MAX_BYTES = 128e6

_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # as East Asian keyboards type
_FOOTER = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
_TITLE = re.compile(r"\W*(drop|trial|snapshot|reali[sz]ation|run)\W*(no\W*)?\d+\b.*", re.IGNORECASE)
_UNNAMED = re.compile(r"|unnamed: \d+|level_\d", re.IGNORECASE)


@dataclasses.dataclass
class Table:
    """The cells of a table, as text.

    Attributes:
        where: Names a line when its number follows.
        cells: The known columns, indexed by line.
        others: The remaining columns, each under its place.
        index: The places of the first columns that have no heading, as pandas and R write them.
        breaks: The rows that follow a "title" such as "# drop 1", a repeated "header", or a "gap"
            of empty lines or comments.
    """

    path: Path
    where: str
    delimiter: str
    decimal: str | None
    kinds: dict[str, str]
    units: dict[str, str]
    cells: pd.DataFrame
    others: pd.DataFrame
    index: list[int]
    breaks: dict[str, list[int]]

    def error(self, row: int, cause: str) -> ValueError:
        """Return an error that names the file and the line of a row."""
        return ValueError(f"{self.path}, {self.where} {self.cells.index[row]}: {cause}")

    def refuse(self, wrong: Iterable[bool], cause: str, column: str | None = None) -> None:
        """Raise the error of the first wrong row, if there is one, with its cell in a column."""
        if (wrong := np.asarray(wrong)).any():
            row = int(wrong.argmax())
            raise self.error(row, cause.format(column and self.cells[column].iloc[row]))

    def numbers(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Read columns as numbers in xlsim's units."""
        names, result = list(names), {}
        every = self.cells[names].to_numpy().T.flat
        marks = (self.decimal, "") if self.decimal else find_decimal_mark(every, self.delimiter)
        for name in names:
            try:
                result[name] = to_numbers(
                    self.cells[name], self.units[name], self.kinds[name], *marks
                )
            except BadCellError as error:
                raise self.error(error.row, f"column {name}: {error}") from None
        return result


def read_table(
    path: Path, form: TableForm, columns: dict[str, Column], required: list[tuple[str, ...]]
) -> Table:
    """Read the `columns` of a file that has all the names of one `required` set.

    Skips a title, empty rows, comments and repeats of the header, and takes a row of units.

    Raises:
        ValueError: With the file and line, for a bad header or a row that does not fit it.
    """
    text, where, given = _text(path, form, required[0])
    try:
        if given:
            header = headers.given_header(text, given, columns)
        elif turned := headers.transposed(text, columns, required):
            text, where = turned, "column"
            header = headers.find_header(text, columns, required)
        else:
            header = headers.find_header(text, columns, required)
        first = headers.identify(header.headings[0], columns)[0]
        frame, breaks, header = _rows(text, header, bool(first and columns[first].kind))
        places, found = _read_header(path, header, columns, required)
    except ValueError as error:
        cause, has_line = re.subn("^line", where, str(error))
        raise ValueError(f"{path}{',' if has_line else ':'} {cause}") from None

    kinds = {name: kind for name in places if (kind := columns[name].kind)}
    if len(frame) and _take_units(found, {x: frame.iloc[0, places[x]] for x in kinds}, kinds):
        frame, breaks = frame[1:], {k: [max(x - 1, 0) for x in rows] for k, rows in breaks.items()}
    if where == "entry":
        frame.index -= 1  # the header is ours
    if frame.empty:
        raise ValueError(f"{path}, {where} {header.line}: there are no rows below the header")
    cells = frame[list(places.values())].set_axis(list(places), axis=1)
    others = frame.drop(columns=list(places.values()))
    unnamed = [_UNNAMED.fullmatch(x) and any(frame[i]) for i, x in enumerate(header.headings)]
    index = [i for i in range(min(places.values())) if unnamed[i]]
    table = Table(
        path, where, header.delimiter, form.decimal, kinds, found, cells, others, index, breaks
    )
    _check_cells(table, frame[0], first_is_number=0 in (places[name] for name in kinds))
    return table


def _text(path: Path, form: TableForm, usual: tuple[str, ...]) -> tuple[str, str, list[str] | None]:
    """Return a file as text, what to call its lines, and the headings that it lacks."""
    suffix = path.suffix.lower()
    is_array, is_workbook = suffix in formats.SUFFIXES, suffix in grids.WORKBOOKS
    for key, applies in (("variable", is_array), ("axes", is_array), ("sheet", is_workbook)):
        if getattr(form, key) is not None and not applies:
            raise ValueError(f"{path}: the key {key} has no effect on such a file")
    if is_array:
        text = grids.array_text(path, form.variable, form.columns or usual, form.axes)
        return text, "entry", None
    text = grids.workbook_text(path, form.sheet) if is_workbook else read_text(path, MAX_BYTES)[0]
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    return text, "row" if is_workbook else "line", form.columns


def _rows(
    text: str, header: Header, first_is_number: bool
) -> tuple[pd.DataFrame, dict[str, list[int]], Header]:
    """Return the rows by their lines, the breaks between them, and the header that fits them."""
    width, rows = len(header.headings), dict[int, list[str]]()
    breaks: dict[str, list[int]] = {"title": [], "header": [], "gap": []}
    squeezed = re.sub(r"\W", "", "".join(header.headings))
    for line, row in headers.split(text, header.delimiter, header.line):
        # Nearly all rows pass this test, which is much quicker than those below.
        is_full = len(row) >= max(width, 3) and row[width - 1][-1:].isdigit() and row[1]
        if is_full and row[0][:1] not in ("#", "%", "/") and row != header.headings:
            rows[line] = row
            continue
        filled = [cell for cell in row if cell]
        is_comment = _is_comment(row, width, first_is_number)
        if re.sub(r"\W", "", "".join(row)) == squeezed:
            breaks["header"].append(len(rows))
        elif (is_comment or len(filled) < max(width, 3)) and _TITLE.fullmatch(" ".join(filled)):
            breaks["title"].append(len(rows))
        elif is_comment or not filled:
            breaks["gap"].append(len(rows))
        else:
            rows[line] = row

    extra = _index_columns(list(rows.values()), header)
    header = dataclasses.replace(header, headings=[""] * extra + header.headings)
    width += extra
    for line, row in rows.items():
        if len(row) != width:
            if len(row) < width or any(row[width:]):
                cause = f"{len(row)} cell(s), but the header has {width} columns"
                is_split = header.delimiter == "," and len(row) > width
                raise ValueError(f"line {line}: {cause}{'; are these decimal commas?' * is_split}")
            del row[width:]
    frame = pd.DataFrame(list(rows.values()), list(rows), range(width), dtype=object)
    return frame, breaks, header


def _is_comment(row: list[str], width: int, first_is_number: bool) -> bool:
    """Tell a comment from a row that begins with a name such as #1, or with Excel's #N/A."""
    if not (row and (mark := COMMENT.match(row[0]))):
        return False
    is_crossed_out = first_is_number and re.match(r"[-+.\d]", row[0][mark.end() :])
    return len(row) != width or mark[0] in (row[0], f"{mark[1]} ") or bool(is_crossed_out)


def _index_columns(rows: list[list[str]], header: Header) -> int:
    """Return how many columns of row numbers stand before those that the header names."""
    extra = len(rows[0]) - len(header.headings) if rows else 0
    if extra not in (1, 2) or header.delimiter == "," or not rows[0][-1]:
        return 0
    is_index = all(len(x) == len(rows[0]) and "".join(x[:extra]).isdigit() for x in rows)
    return extra * (is_index and len({tuple(x[:extra]) for x in rows}) > (len(rows) > 1))


def _read_header(
    path: Path, header: Header, columns: dict[str, Column], required: list[tuple[str, ...]]
) -> tuple[dict[str, int], dict[str, str]]:
    """Return the place and the unit of each known column."""
    where, headings, ignored = f"line {header.line}", header.headings, []
    places, found = dict[str, int](), dict[str, str]()
    usual = {name: dataclasses.replace(x, alias="") for name, x in columns.items()}
    named = {headers.identify(heading, usual)[0] for heading in headings}
    for place, heading in enumerate(headings):
        name, unit = headers.identify(heading, columns | {x: usual[x] for x in named if x})
        if name is None:
            ignored += [] if _UNNAMED.fullmatch(heading) or heading == "other" else [repr(heading)]
            continue
        if name in places:
            twice = f"{headings[places[name]]!r} and {heading!r}"
            raise ValueError(f"{where}: duplicate column {name}: {twice}")
        places[name], kind = place, columns[name].kind
        try:
            found[name] = units.find_unit(unit, kind) if unit and kind else ""
        except ValueError as error:
            raise ValueError(f"{where}: column {heading!r}: {error}") from None
    if not any(set(names) <= set(places) for names in required):
        wanted = " or ".join(", ".join(names) for names in required)
        raise ValueError(f"columns must have {wanted}, got {', '.join(headings)}")
    if ignored:
        known = ", ".join(columns)
        warn(f"{path}, {where}: ignoring {', '.join(ignored)}; known columns are {known}")
    return places, found


def _take_units(known: dict[str, str], cells: dict[str, str], kinds: dict[str, str]) -> bool:
    """Adopt a row that holds only units, and return whether it was one."""
    try:
        found = {
            name: units.find_unit(cell.strip("()[]"), kinds[name])
            for name, cell in cells.items()
            if cell not in ("", "-")
        }
    except ValueError:
        return False
    if not found or any(known[name] not in ("", unit) for name, unit in found.items()):
        return False
    known.update(found)
    return True


def _check_cells(table: Table, first: pd.Series, first_is_number: bool) -> None:
    for row, cell in enumerate(first):
        if cell[:1].isalpha() and _FOOTER.fullmatch(cell):
            raise table.error(row, f"{cell!r} looks like a summary row; remove it")
        if cell[:1] == "#" and not first_is_number:
            raise table.error(row, f"{cell!r} may be a name or a comment; a comment needs '# '")
    for name in table.cells:
        table.refuse(table.cells[name] == "", f"the cell in column {name} is empty")
