"""Find the header and the delimiter of a table, neither of which is known in advance."""

import io
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from xlsim.core.checks import warn
from xlsim.io.columns import TableSchema
from xlsim.io.delimited import (
    COMMENT,
    DELIMITERS,
    END_COMMENT,
    NO_VALUE,
    cells_of,
    is_number,
    is_remark,
    join_rows,
    split_rows,
)

MAX_TITLE_LINES = 100

_HEADER_DELIMITERS = ",;\t| "  # a header has no decimal commas
_GEOGRAPHIC = re.compile(r"\blat(itude)?\b.*\b(lon|lng|long|longitude)\b|\blon\w*\b.*\blat", re.I)
_NOT_METRES = "latitude and longitude are not metres; project them, to UTM for example"


@dataclass(frozen=True)
class Header:
    """Where the rows of a table begin, and what they hold.

    Attributes:
        line: How many lines stand before the first row.
        delimiter: That of the rows.
        above: The lines before the headings: titles, comments, or a header that was replaced.
        comment: One at the end of the header's line.
    """

    headings: list[str]
    line: int
    delimiter: str
    above: list[str]
    comment: str = ""


def find_header(text: str, schema: TableSchema) -> Header:
    """Return the first line that names all the columns of a required set."""
    lines = _first_lines(text)
    seen: list[tuple[int, set[str | None]]] = []
    # NumPy and MATLAB write their header as a comment, so comments are tried too, but last.
    for number, line in sorted(enumerate(lines, 1), key=lambda x: bool(COMMENT.match(x[1]))):
        line = re.sub(rf"^{COMMENT.pattern}(?=\w)", "", line)
        first_row = next((x for x in lines[number:] if _may_be_row(x)), None)
        without_comment = re.sub(rf"\s{COMMENT.pattern}\s.*", "", line)
        for names, delimiter in itertools.product((without_comment, line), _HEADER_DELIMITERS):
            headings = heading_cells(names, delimiter)
            found = {schema.identify(heading).name for heading in headings}
            if not schema.is_met_by(found):
                seen.append((number, found))
            elif _is_other_header(first_row, headings, schema):
                continue  # this line is a title such as "x, y, z in km"
            elif row_delimiter := _row_delimiter(first_row, len(headings), delimiter):
                comment = line.removeprefix(names)
                return Header(headings, number, row_delimiter, lines[: number - 1], comment)
    if any(map(_GEOGRAPHIC.search, lines)):
        raise ValueError(_NOT_METRES)
    cause = _nearest_miss(seen, schema) or f"no header in lines 1 to {len(lines)}"
    raise ValueError(
        f"{cause}; the columns must be {schema.requirement}; if they have other names or none, "
        f"give them in order: columns: [{', '.join(schema.required[0])}]"
    )


def heading_cells(line: str, delimiter: str) -> list[str]:
    """Split a line of headings. Between spaces, "x (km)" is one heading."""
    return cells_of(re.sub(r"\s+(?=[(\[])", "", line) if delimiter == " " else line, delimiter)


def _is_other_header(line: str | None, headings: list[str], schema: TableSchema) -> bool:
    for delimiter in _HEADER_DELIMITERS if line else ():
        cells = heading_cells(line or "", delimiter)
        if cells != headings and schema.is_met_by({schema.identify(x).name for x in cells}):
            return True
    return False


def _may_be_row(line: str) -> bool:
    is_scale = line.rstrip().endswith("*")  # MATLAB's "1.0e+03 *"
    return bool(line.strip()) and not COMMENT.match(line) and not is_scale


def _nearest_miss(seen: list[tuple[int, set[str | None]]], schema: TableSchema) -> str | None:
    """Say what is lacking in the line that has most of the required columns, if any has one."""
    cause, most = None, 0
    for (number, found), needed in itertools.product(seen, schema.required):
        if (count := len(found.intersection(needed))) > most:
            missing = " and ".join(name for name in needed if name not in found)
            cause, most = f"line {number}: the header lacks {missing}", count
    return cause


def _row_delimiter(row: str | None, width: int, of_header: str) -> str | None:
    """Return the delimiter of the first row. None if the supposed header is only a title."""
    if row is None or (of_header != " " and of_header in row):
        return of_header
    row = END_COMMENT.sub("", row)
    cells = cells_of(row, of_header)
    if len(cells) == width or (len(cells) > width and _ends_in_numbers(cells[:width])):
        return of_header
    has_row_numbers = len(cells) - width in (1, 2)
    if has_row_numbers and _ends_in_numbers(cells):
        return of_header
    for other in _HEADER_DELIMITERS:  # as in np.savetxt(..., header="x, y, z")
        cells = cells_of(row, other)
        if len(cells) == width and _ends_in_numbers(cells):
            return other
    return None if of_header == " " else of_header


def _ends_in_numbers(cells: list[str]) -> bool:
    return all(map(is_number, cells[-2:]))


def given_header(text: str, headings: Sequence[str], schema: TableSchema) -> Header:
    """Return where the rows begin that `headings` describe. The file's own header is a title."""
    lines, width = _first_lines(text), len(headings)
    numeric = [place for place, heading in enumerate(headings) if schema.kind_of(heading)]
    start, delimiter = _first_whole_row(lines, headings, numeric)

    first = cells_of(lines[start], delimiter)
    named = first if first[0] else first[1:]
    if named == [str(place) for place in range(len(named))]:  # the default headings of pandas
        warn(f"line {start + 1}, {lines[start]!r}, is taken for a header and not for a row")
        return Header(list(headings), start + 1, delimiter, lines[:start])

    # A row with a gap must be refused later, and not be skipped as a title.
    while start and _is_damaged_row(lines[start - 1], delimiter, numeric, width):
        start -= 1
    replaced = next((line for line in reversed(lines[:start]) if line.strip()), "")
    if _GEOGRAPHIC.search(replaced) and not re.search(r"\d", replaced):
        cells = heading_cells(COMMENT.sub("", replaced), delimiter)
        if _GEOGRAPHIC.search(" ".join(cells[place] for place in numeric if place < len(cells))):
            raise ValueError(f"line {lines.index(replaced) + 1}: {_NOT_METRES}")
    return Header(list(headings), start, delimiter, lines[:start])


def _first_whole_row(
    lines: list[str], headings: Sequence[str], numeric: list[int]
) -> tuple[int, str]:
    """Return the index and the delimiter of the first line with a number in all those places."""
    width = len(headings)
    for index, line in enumerate(lines):
        if not _may_be_row(line):
            continue
        readings = {x: cells_of(END_COMMENT.sub("", line), x) for x in DELIMITERS}
        readings = {x: _longer(cells, cells_of(line, x), width) for x, cells in readings.items()}
        for delimiter, cells in readings.items():
            fits = len(cells) >= width and is_remark(cells[width:])
            if fits and all(is_number(cells[place]) for place in numeric):
                return index, delimiter
        cells = max(readings.values(), key=lambda cells: sum(map(is_number, cells)))
        if sum(map(is_number, cells)) > max(len(cells) / 2, 1):
            raise ValueError(
                f"line {index + 1}: {cells} does not fit columns [{', '.join(headings)}]; "
                "fill every cell, name every column, and those that are not needed as other"
            )
    raise ValueError(f"no row of numbers in the first {MAX_TITLE_LINES} lines")


def _longer(without_comment: list[str], whole: list[str], width: int) -> list[str]:
    """What looks like a comment in "UE #1,40,12,2" is none, since the row would be too short."""
    return without_comment if len(without_comment) >= width else whole


def _is_damaged_row(line: str, delimiter: str, numeric: list[int], width: int) -> bool:
    """Whether a line has some of a row's numbers in their places, or marks that they lack."""
    if not _may_be_row(line):
        return False
    cells = cells_of(line, delimiter) + [""] * width
    count = sum(is_number(cells[x]) or bool(NO_VALUE.fullmatch(cells[x])) for x in numeric)
    return count >= (2 if delimiter == " " else 1)  # between spaces, "Site 3" is a title


def transposed(text: str, schema: TableSchema) -> str | None:
    """Return a table that has its headings down the side, with them on top. Else None.

    Its titles and comments follow it as comments, so that its columns count from 1 as lines do.
    """
    lines = [line for line in _first_lines(text) if line.strip(DELIMITERS)]
    comments = [line for line in lines if COMMENT.match(line)]
    lines = [line for line in lines if not COMMENT.match(line)]
    for delimiter in DELIMITERS:
        first_cells = ("".join(heading_cells(line[:200], delimiter)[:1]) for line in lines)
        names = [schema.identify(cell).name for cell in first_cells]
        if not schema.is_met_by(set(names)):
            continue
        start = next(index for index, name in enumerate(names) if name)
        rows = [row for _, row in split_rows("\n".join(lines[start:]), delimiter)]
        if len(rows[0]) == 1 or not schema.identify(rows[0][1]).name:
            # A semicolon stays, since it tells of the decimal mark.
            kept = ";" if delimiter == ";" else "\t"
            titles = [[f"# {title}"] for title in lines[:start] + comments]
            return join_rows([*itertools.zip_longest(*rows, fillvalue=""), *titles], kept)
    return None


def _first_lines(text: str) -> list[str]:
    return [line.rstrip("\n") for line in itertools.islice(io.StringIO(text), MAX_TITLE_LINES)]
