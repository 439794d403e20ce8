"""Find the header of a table whose dialect is not known in advance, and what its headings name."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from xlsim.core import quantities as units
from xlsim.core.checks import warn

MAX_TITLE_LINES = 100
COMMENT = re.compile(r"(#+|%+|//)\s*")

_DELIMITERS = ",;\t| "
_HEADING = re.compile(r"(.*?)\s*(?:[(\[](?:in )?(.*)[)\]]|(?:/| in )(.*))?", re.DOTALL)
_GEOGRAPHIC = re.compile(
    r"\b(lat|latitude)\b.*\b(lon|lng|long|longitude)\b|\blon\w*\b.*\blat", re.I
)


@dataclass(frozen=True)
class Column:
    """A column to look for.

    Attributes:
        heading: A pattern.
        kind: Of its unit, if it holds numbers.
        alias: A pattern for a heading that serves where the table has no `heading`.
    """

    heading: str
    kind: str | None = None
    alias: str = ""


@dataclass(frozen=True)
class Header:
    """The headings, the lines before the first row, and the delimiter of the rows."""

    headings: list[str]
    line: int
    delimiter: str


def split(text: str, delimiter: str, skip: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the trimmed cells of each row after the first `skip` lines."""
    lines: Iterator[str] = itertools.islice(io.StringIO(text), skip, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), skip + 1
    has_spaces = bool(re.search(rf'[^\S\n{re.escape(delimiter)}]|"', text))
    try:
        for row in reader:
            # An unclosed quote would swallow the rows below it.
            is_long = skip + reader.line_num > line
            if is_long and any(re.search(r"\n.*\d.*\d.*\d", cell) for cell in row):
                raise csv.Error("a quote is not closed")
            yield line, [cell.strip() for cell in row] if has_spaces else row
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}") from None


def cells_of(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, without the empty ones at its end."""
    row = next(split(line[:10_000], delimiter), (0, []))[1]
    while row and not row[-1]:
        row.pop()
    return row


def identify(heading: str, columns: dict[str, Column]) -> tuple[str | None, str]:
    """Return the column that a heading such as "X (km)" or "x_km" names, and its unit."""
    parts = _HEADING.fullmatch(heading.strip("'"))
    title = re.sub(r"[\s_.-]+", " ", parts[1] if parts else "").lower().strip()
    unit = (parts[2] or parts[3] or "").strip() if parts else ""
    for name, column in columns.items():
        pattern = "|".join(filter(None, [column.heading, column.alias]))
        if re.fullmatch(pattern, title):
            return name, unit
        if column.kind and not unit and (match := re.fullmatch(f"({pattern}) (.+)", title)):
            try:
                return name, units.find_unit(match.groups()[-1], column.kind)
            except ValueError:
                continue  # another column, such as "x velocity"
    return None, ""


def find_header(text: str, columns: dict[str, Column], required: list[tuple[str, ...]]) -> Header:
    """Return the first line that has all the names of one `required` set."""
    lines, closest = _first_lines(text), (0, "")
    # NumPy and MATLAB write their header as a comment, so comments are tried too, but last.
    for number, line in sorted(enumerate(lines, 1), key=lambda x: bool(COMMENT.match(x[1]))):
        line = re.sub(rf"^{COMMENT.pattern}(?=\w)", "", line)
        below = next((x for x in lines[number:] if x.strip() and not COMMENT.match(x)), None)
        for delimiter in _DELIMITERS:
            joined = re.sub(r"\s+(?=[(\[])", "", line) if delimiter == " " else line
            headings = cells_of(joined, delimiter)
            found = {identify(heading, columns)[0] for heading in headings}
            for names in required:
                missing = [name for name in names if name not in found]
                if not missing and (of_rows := _delimiter_below(below, headings, delimiter)):
                    return Header(headings, number, of_rows)
                if missing and len(names) - len(missing) > closest[0]:
                    cause = f"line {number}: the header lacks {' and '.join(missing)}"
                    closest = (len(names) - len(missing), cause)
    if any(map(_GEOGRAPHIC.search, lines)):
        raise ValueError("latitude and longitude are not metres; project them, to UTM for example")
    wanted = " or ".join(", ".join(names) for names in required)
    raise ValueError(
        f"{closest[1] or f'no header in lines 1 to {len(lines)}'}; the columns must be {wanted}; "
        f"if they have other names or none, give them in order: columns: [{', '.join(required[0])}]"
    )


def _delimiter_below(row: str | None, headings: list[str], delimiter: str) -> str | None:
    """Return that of the first row, which need not be the header's. None: this is only a title."""
    if row is None or (delimiter != " " and delimiter in row):
        return delimiter
    for other in dict.fromkeys(delimiter + _DELIMITERS):
        cells = cells_of(row, other)
        has_index = other == delimiter and 0 < len(cells) - len(headings) <= 2
        if len(cells) == len(headings) and other == delimiter:
            return other
        if (has_index or len(cells) == len(headings)) and all(map(_is_number, cells[-2:])):
            return other
    return None if delimiter == " " else delimiter


def given_header(text: str, headings: Sequence[str], columns: dict[str, Column]) -> Header:
    """Return where the rows begin that `headings` describe. The file's own header is a title."""
    names = [identify(heading, columns)[0] for heading in headings]
    numeric = [place for place, name in enumerate(names) if name and columns[name].kind]
    for number, line in enumerate(_first_lines(text)):
        # The comma comes last, since it may mark decimals.
        rows = {delimiter: cells_of(line, delimiter) for delimiter in ";\t|, "}
        for delimiter, cells in rows.items() if not COMMENT.match(line) else ():
            if len(cells) == len(headings) and all(_is_number(cells[i]) for i in numeric):
                own = cells if cells[0] else cells[1:]
                is_pandas = own == [*map(str, range(len(own)))]  # its default headings
                if is_pandas:
                    warn(f"line {number + 1}, {line!r}, is taken for a header and not for a row")
                return Header(list(headings), number + is_pandas, delimiter)
        widest = max(rows.values(), key=lambda cells: sum(map(_is_number, cells)))
        if not COMMENT.match(line) and sum(map(_is_number, widest)) > max(len(widest) / 2, 1):
            raise ValueError(
                f"line {number + 1}: {widest} does not fit columns [{', '.join(headings)}]; "
                "name every column, and those that are not needed as other"
            )
    raise ValueError(f"no row of numbers in the first {MAX_TITLE_LINES} lines")


def transposed(
    text: str, columns: dict[str, Column], required: list[tuple[str, ...]]
) -> str | None:
    """Return a table that has its headings down the side, with them on top. Else None."""
    lines = [x for x in _first_lines(text) if x.strip(_DELIMITERS) and not COMMENT.match(x)]
    for delimiter in ";\t|, ":
        names = [identify("".join(cells_of(x[:200], delimiter)[:1]), columns)[0] for x in lines]
        if any(set(needed) <= set(names) for needed in required):
            first = next(place for place, name in enumerate(names) if name)
            rows = [row for _, row in split("\n".join(lines[first:]), delimiter)]
            if len(rows[0]) == 1 or not identify(rows[0][1], columns)[0]:
                # A semicolon stays, since it tells of the decimal mark.
                turned = itertools.zip_longest(*rows, fillvalue="")
                return as_text(turned, ";" if delimiter == ";" else "\t")
    return None


def as_text(rows: Iterable[Sequence[Any]], delimiter: str = "\t") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _first_lines(text: str) -> list[str]:
    return [line.rstrip("\n") for line in itertools.islice(io.StringIO(text), MAX_TITLE_LINES)]


def _is_number(cell: str) -> bool:
    try:
        return len(units.split_quantity(cell)[1]) < 12
    except ValueError:
        return False
