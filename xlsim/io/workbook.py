"""A sheet of an Excel workbook as tab-separated text."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from xlsim.core import quantities
from xlsim.core.checks import suggest
from xlsim.io.delimited import is_number, join_rows
from xlsim.io.notes import Note, mentions
from xlsim.io.text import check_file, format_bytes

SUFFIXES = (".xlsx", ".xlsm")
MAX_BYTES = 256e6  # unpacked
MAX_CELLS = 10_000_000

_ROWS_TO_LOOK_AT = 200  # to tell whether a sheet is in use
_KINDS_WITH_UNITS = ("element offset", "angle")


def sheet_as_text(path: Path, name: str | None) -> tuple[str, list[Note]]:
    """Return a sheet with a line for each row, and what the rest of the workbook says of it.

    A formula stands as its saved value, or as its own text if it has none.
    """
    check_file(path, MAX_BYTES)
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            rows, notes = _read_sheet(file, name)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except (zipfile.BadZipFile, LookupError, SyntaxError, OSError, EOFError) as error:
        cure = "remove any password and save it again as .xlsx or CSV"
        raise ValueError(f"{path}: not a workbook that can be read ({error}); {cure}") from None
    return join_rows(rows), notes


def _read_sheet(file: BinaryIO, name: str | None) -> tuple[list[list[str]], list[Note]]:
    import openpyxl

    source = _unpacked(file)
    # The read-only mode needs far less memory, but does not know of merged cells.
    has_merged_cells = b"mergeCell " in source
    has_formulas = bool(re.search(rb"<(\w+:)?f[ >]", source))
    asks_to_be_computed = b'fullCalcOnLoad="1"' in source
    del source

    book = openpyxl.load_workbook(file, read_only=not has_merged_cells, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None and name not in sheets:
        raise ValueError(f"no sheet {name!r}; {suggest(name, sheets)}")
    notes: list[Note] = []
    if name is None:
        name, notes = _only_table(sheets)
    sheet = sheets[name]
    rows = [[_cell_text(cell) for cell in row] for row in _cells(sheet)]
    if has_formulas:
        formulas = openpyxl.load_workbook(file, read_only=True)[sheet.title]
        _show_unsaved_formulas(rows, sheet, formulas, asks_to_be_computed)
    if has_merged_cells:
        _fill_merged_cells(rows, sheet)
    return rows, [Note("sheet name", name), *notes]


def _unpacked(file: BinaryIO) -> bytes:
    with zipfile.ZipFile(file) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        if size > MAX_BYTES:
            limit = format_bytes(MAX_BYTES)
            raise ValueError(f"it unpacks to {format_bytes(size)}; the limit is {limit}")
        return b"".join(archive.read(name) for name in archive.namelist() if name.endswith(".xml"))


def _only_table(sheets: dict[str, Any]) -> tuple[str, list[Note]]:
    """Return the name of the one sheet that has rows of numbers, and the text of the others."""
    tops = {title: _top_rows(sheet) for title, sheet in sheets.items()}
    used = [title for title, rows in tops.items() if rows]
    tables = [x for x in used if any(sum(map(is_number, row)) > 1 for row in tops[x])] or used
    if len(tables) != 1:
        raise ValueError(f"the sheets in use are {used}; name one with the key sheet")
    [name] = tables
    return name, [
        Note(f"sheet {title!r}", " ".join(row), is_general=False)
        for title in used
        if title != name
        for row in tops[title]
    ]


def _top_rows(sheet: Any) -> list[list[str]]:
    """Return those of a sheet's first rows that have anything in them."""
    rows = ([_cell_text(cell) for cell in row] for row in _cells(sheet))
    return [row for row in itertools.islice(rows, _ROWS_TO_LOOK_AT) if any(row)]


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    """Yield the cells of a sheet row by row, from A1 on."""
    if sheet.parent.read_only:
        sheet.reset_dimensions()  # some programs state them wrongly
    count = 0
    for row in sheet.iter_rows(min_row=1, min_col=1):
        if (count := count + len(row) + 1) > MAX_CELLS:
            raise ValueError(f"sheet {sheet.title!r} has over {MAX_CELLS:,} cells, the limit")
        yield row


def _cell_text(cell: Any) -> str:
    """Return a cell on one line, with the unit that a number format such as 0.0 "km" shows."""
    if cell.value is None:
        return ""
    text = " ".join(str(cell.value).split())
    if isinstance(cell.value, int | float) and cell.number_format != "General":
        shown = re.sub(r'.*[0#]|["\\\s]', "", cell.number_format.split(";")[0])
        if any(quantities.standard_unit(shown, kind) for kind in _KINDS_WITH_UNITS):
            return f"{text} {shown}"
    return text


def _show_unsaved_formulas(
    rows: list[list[str]], values: Any, formulas: Any, asks_to_be_computed: bool
) -> None:
    """Put in the text of formulas that were never computed.

    openpyxl saves no value with a formula. XlsxWriter saves 0, and asks for them to be computed.
    """
    found = [
        (row, column, saved, cell.value)
        for row, both in enumerate(zip(_cells(values), _cells(formulas), strict=False))
        for column, (saved, cell) in enumerate(zip(*both, strict=False))
        if cell.data_type == "f"
    ]
    are_placeholders = asks_to_be_computed and all(saved.value == 0 for _, _, saved, _ in found)
    for row, column, saved, formula in found:
        is_empty_text = saved.data_type in ("s", "str")
        if are_placeholders or (saved.value is None and not is_empty_text):
            rows[row][column] = getattr(formula, "text", None) or f"={str(formula).lstrip('=')}"


def _fill_merged_cells(rows: list[list[str]], sheet: Any) -> None:
    """Repeat a merged cell down its rows and, if it gives a unit, across its columns."""
    for area in sheet.merged_cells.ranges:
        text = rows[area.min_row - 1][area.min_col - 1]
        has_unit = any(any(mentions(text, kind)) for kind in _KINDS_WITH_UNITS)
        last_column = (
            area.max_col if has_unit and area.min_row <= _ROWS_TO_LOOK_AT else area.min_col
        )
        for row in rows[area.min_row - 1 : area.max_row]:
            for column in range(area.min_col - 1, min(last_column, len(row))):
                row[column] = text
