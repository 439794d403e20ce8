"""Read named columns from a text file, a workbook or a stored array.

Every kind of file becomes delimited text. `header` finds its headings, `body` its rows, and
`notes` any units that stand elsewhere.
"""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pandas as pd

from xlsim.core import quantities
from xlsim.core.checks import warn
from xlsim.io import formats, workbook
from xlsim.io.array_table import array_as_text
from xlsim.io.body import TableBody
from xlsim.io.columns import TableSchema, is_unnamed
from xlsim.io.delimited import is_number
from xlsim.io.form import TableForm
from xlsim.io.header import Header, find_header, given_header, heading_cells, transposed
from xlsim.io.notes import Note, mentions, speaks_of_all, stated_units, units_above
from xlsim.io.table import InputTable
from xlsim.io.text import read_text

MAX_BYTES = 128e6

_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # as East Asian keyboards type
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)


@dataclasses.dataclass
class _TableText:
    """A file as delimited text, what a message calls its lines, and notes from outside the text."""

    text: str
    line_word: str
    notes: list[Note] = dataclasses.field(default_factory=list)


def read_table(path: Path, form: TableForm, schema: TableSchema) -> InputTable:
    """Read the columns of a `schema` from a file.

    Raises:
        ValueError: With the file and the line, for anything wrong or ambiguous.
    """
    source = _as_text(path, form, schema)
    try:
        table = _parse(path, source, form, schema)
    except ValueError as error:
        cause, has_line = re.subn("^line", source.line_word, str(error))
        raise ValueError(f"{path}{',' if has_line else ':'} {cause}") from None
    _check_cells(table)
    _warn_of_unit_in_name(table)
    return table


def _as_text(path: Path, form: TableForm, schema: TableSchema) -> _TableText:
    is_array = path.suffix.lower() in formats.SUFFIXES
    is_workbook = path.suffix.lower() in workbook.SUFFIXES
    for key, applies in (("variable", is_array), ("axes", is_array), ("sheet", is_workbook)):
        if getattr(form, key) is not None and not applies:
            raise ValueError(f"{path}: the key {key} has no effect on such a file")
    if is_array:
        columns = form.columns or schema.required[0]
        text, notes = array_as_text(path, form.variable, columns, form.axes)
        return _TableText(text, "entry", notes)
    if is_workbook:
        text, notes = workbook.sheet_as_text(path, form.sheet)
        source = _TableText(text, "row", notes)
    else:
        text, _ = read_text(path, MAX_BYTES)
        source = _TableText(text, "line")
    if not text.isascii():
        source.text = text.translate(_FULL_WIDTH)
    return source


def _parse(path: Path, source: _TableText, form: TableForm, schema: TableSchema) -> InputTable:
    header = _header(source, form, schema)
    body = TableBody(source.text, header, schema, is_grid=source.line_word != "line")
    headings = body.headings
    frame = pd.DataFrame(list(body.rows.values()), list(body.rows), range(len(headings)), object)
    if source.line_word == "entry":
        frame.index -= 1  # the header is ours

    if _has_index_names(frame, headings, schema):
        headings = [own or below for own, below in zip(headings, frame.iloc[0], strict=True)]
        frame, body.breaks = frame[1:], body.breaks.without_first_row()
    places, units = _known_columns(headings, header, schema)
    kinds = {name: kind for name in places if (kind := schema.columns[name].kind)}
    if len(frame) and (in_row := _row_of_units(frame.iloc[0], places, kinds, units)):
        units |= in_row
        frame, body.breaks = frame[1:], body.breaks.without_first_row()
    if frame.empty:
        raise ValueError(f"line {header.line}: there are no rows below the header")

    for place, heading in enumerate(headings):
        if place < min(places[name] for name in kinds) and not schema.kind_of(heading):
            frame[place] = _with_merged_cells_filled(frame[place])
    unnamed_first = [x for x in range(min(places.values())) if is_unnamed(headings[x])]
    table = InputTable(
        path=path,
        line_word=source.line_word,
        delimiter=header.delimiter,
        decimal=form.decimal,
        cells=frame[list(places.values())].set_axis(list(places), axis=1),
        others=frame.drop(columns=list(places.values())),
        kinds=kinds,
        units=units,
        index_columns=[place for place in unnamed_first if all(frame[place])],
        breaks=body.breaks,
    )
    _warn_of_ignored(table, headings, header, schema)
    notes = source.notes + _notes_below(body, table, headings, header)
    _adopt_units(table, places, dataclasses.replace(header, headings=headings), notes, schema)
    if not form.columns:
        _refuse_unit_of_last_alone(table, places, headings, header)
    return table


def _header(source: _TableText, form: TableForm, schema: TableSchema) -> Header:
    """Return the header. A table with its headings down the side is transposed in `source`."""
    if source.line_word == "entry":
        return find_header(source.text, schema)
    if form.columns:
        return given_header(source.text, form.columns, schema)
    if turned := transposed(source.text, schema):
        source.text, source.line_word = turned, "column"
    return find_header(source.text, schema)


def _has_index_names(frame: pd.DataFrame, headings: list[str], schema: TableSchema) -> bool:
    """Whether the first row holds only the names of the index, as pandas may write them."""
    if frame.empty:
        return False
    filled = {place: cell for place, cell in enumerate(frame.iloc[0]) if cell}
    names_a_column = any(schema.identify(cell).name for cell in filled.values())
    return names_a_column and not any(headings[place] for place in filled)


def _known_columns(
    headings: list[str], header: Header, schema: TableSchema
) -> tuple[dict[str, int], dict[str, str]]:
    """Return the place of each known column, and the unit in its heading."""
    places: dict[str, int] = {}
    units: dict[str, str] = {}
    for place, (name, unit) in enumerate(schema.identify_all(headings)):
        if name is None:
            continue
        if name in places:
            twice = f"{headings[places[name]]!r} and {headings[place]!r}"
            raise ValueError(f"line {header.line}: duplicate column {name}: {twice}")
        places[name], kind = place, schema.columns[name].kind
        try:
            units[name] = quantities.find_unit(unit, kind) if unit and kind else ""
        except ValueError as error:
            raise ValueError(f"line {header.line}: column {headings[place]!r}: {error}") from None
    if not schema.is_met_by(set(places)):
        raise ValueError(f"columns must have {schema.requirement}, got {', '.join(headings)}")
    return places, units


def _row_of_units(
    row: pd.Series, places: dict[str, int], kinds: dict[str, str], known: dict[str, str]
) -> dict[str, str]:
    """Return the units in a row that holds only units, and none against the `known` ones."""
    units = {}
    for name, kind in kinds.items():
        if (cell := row[places[name]]) not in ("", "-"):
            unit = quantities.standard_unit(cell.strip("()[]").removeprefix("in "), kind)
            if unit is None or known[name] not in ("", unit):
                return {}
            units[name] = unit
    return units


def _with_merged_cells_filled(labels: pd.Series) -> pd.Series:
    """Repeat labels that stand only at the top of equal blocks, as merged cells leave them."""
    starts = np.flatnonzero(labels != "")
    sizes = np.diff(starts, append=len(labels))
    is_merged = 1 < len(starts) < len(labels) and starts[0] == 0 and np.ptp(sizes) == 0
    if not (is_merged and labels.iloc[starts].is_unique):
        return labels
    return pd.Series(np.repeat(labels.to_numpy()[starts], sizes), labels.index, dtype=object)


def _is_unit_column(heading: str) -> bool:
    return heading.lower() in ("unit", "units")


def _warn_of_ignored(
    table: InputTable, headings: list[str], header: Header, schema: TableSchema
) -> None:
    ignored = []
    for place, cells in table.others.items():
        heading = headings[place]
        if not is_unnamed(heading) and heading != "other" and not _is_unit_column(heading):
            ignored.append(repr(heading))
        elif not heading and place not in table.index_columns and all(cells):
            ignored.append(f"column {place + 1}, which has no heading")
    if ignored:
        warn(
            f"{table.path}, {table.line_word} {header.line}: ignoring {', '.join(ignored)}; "
            f"known columns are {', '.join(schema.columns)}"
        )


def _notes_below(
    body: TableBody, table: InputTable, headings: list[str], header: Header
) -> list[Note]:
    """Collect the text on and below the header's line that is in no known column."""
    lines = table.cells.index
    notes = [Note(f"line {header.line}", header.comment)]
    for line, text in body.notes.items():
        # A comment between rows may speak of those after it alone. A note beside a row does not.
        is_between_rows = lines[0] < line < lines[-1] and line not in body.rows
        notes.append(Note(f"line {line}", text, not is_between_rows))
    notes += [Note(f"line {line}", text, False) for line, text in body.row_comments.items()]
    for place, cells in table.others.items():
        texts = cells[cells != ""].drop_duplicates()
        if _is_unit_column(headings[place]) or len(texts) == 1 or not all(cells):
            notes += [Note(f"line {n}", text) for n, text in texts.items() if not is_number(text)]
    return notes


def _adopt_units(
    table: InputTable,
    places: dict[str, int],
    header: Header,
    notes: list[Note],
    schema: TableSchema,
) -> None:
    """Give columns that have no unit the one that the lines above them or the `notes` state."""
    by_place, used = units_above(header, {places[name]: x for name, x in table.kinds.items()})
    bare = {name: kind for name, kind in table.kinds.items() if "" in table.units_in(name)}
    for name in list(bare):
        if places[name] in by_place:
            table.units[name] = by_place[places[name]]
            del bare[name]
    titles = [
        _title(index + 1, line, header)
        for index, line in enumerate(header.above)
        if index not in used
    ]
    table.units |= stated_units(titles + notes, bare, schema, str(table.path))


def _title(number: int, line: str, header: Header) -> Note:
    """In a line like the headings "a (km), b, c", the unit may be that of one column or of all."""
    cells = heading_cells(line, header.delimiter)
    is_like_headings = header.delimiter != " " and len(cells) == len(header.headings) and all(cells)
    is_general = not is_like_headings or " in " in line or speaks_of_all(line)
    return Note(f"line {number}", " ".join(line.strip(",;\t| ").split()), is_general)


def _refuse_unit_of_last_alone(
    table: InputTable, places: dict[str, int], headings: list[str], header: Header
) -> None:
    """In "x, y, z (km)" the unit may be meant for all three. In "x, y, height (ft)" it is not."""
    axes = sorted({"x", "y", "z"}.intersection(places), key=places.__getitem__)
    if len(axes) < 2 or not re.match(rf"{axes[-1]}(\W|_|$)", headings[places[axes[-1]]].lower()):
        return
    *others, last = (table.units_in(axis) for axis in axes)
    if all(units == {""} for units in others) and len(last) == 1 and not last & {"", "m"}:
        raise ValueError(
            f"line {header.line}: only column {axes[-1]} has a unit, {last.pop()}, which may be "
            f"meant for {' and '.join(axes[:-1])} too; give each its own, as in '{axes[0]} (m)'"
        )


def _check_cells(table: InputTable) -> None:
    """Refuse a summary row, a name that looks like a comment, and a cell without a value."""
    first_name = table.cells.columns[0]
    first = table.others[0] if 0 in table.others else table.cells[first_name]
    holds_names = 0 in table.others or first_name not in table.kinds
    for row, cell in enumerate(first.tolist()):
        if cell[:1].isalpha() and _SUMMARY.fullmatch(cell):
            raise ValueError(f"{table.locate(row)}: {cell!r} looks like a summary row; remove it")
        if cell[:1] == "#" and holds_names:
            cause = f"{cell!r} may be a name or a comment; a comment needs '# '"
            raise ValueError(f"{table.locate(row)}: {cause}")
    for name, cells in table.cells.items():
        table.refuse(cells == "", f"the cell in column {name} is empty")
        if "=" in "".join(cells.tolist()):
            cause = (
                f"column {name}: the formula {{}} has no saved value; open the file in a "
                "spreadsheet program and save it, or write the numbers themselves"
            )
            table.refuse(cells.str.startswith("="), cause, name)


def _warn_of_unit_in_name(table: InputTable) -> None:
    """A file may have been renamed or converted, so the unit in "users_km.csv" is not followed."""
    for name, kind in table.kinds.items():
        for mention in mentions(table.path.stem, kind):
            is_other_unit = mention.is_statement and mention.unit != quantities.default_unit(kind)
            if is_other_unit and table.units_in(name) == {""}:
                warn(
                    f"{table.path}: the file's name says {mention.unit}, but column {name} has no "
                    f"unit; if that is its unit, write '{name} ({mention.unit})'"
                )
                return
