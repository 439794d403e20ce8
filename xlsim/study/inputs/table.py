"""Read named columns from a CSV file whose dialect is not known in advance."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xlsim.core import quantities as units
from xlsim.core.checks import doubt
from xlsim.study.config.text import read_text

MAX_BYTES = 128e6
MAX_TITLE_LINES = 100

_DELIMITERS = ",;\t| "
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # as East Asian keyboards type
_HEADING = re.compile(r"(.*?)\s*(?:[(\[](?:in )?(.*)[)\]]|(?:/| in )(.*))?", re.DOTALL)
_FOOTER = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column to look for: a pattern for its heading, and a kind of unit if it holds numbers."""

    heading: str
    kind: str | None = None


@dataclass
class Table:
    """The cells of the columns that were found, as text, with the line of each row."""

    path: Path
    delimiter: str
    units: dict[str, str]
    cells: dict[str, list[str]]
    lines: list[int]

    def error(self, row: int, cause: str) -> ValueError:
        """Return an error that names the file and the line of a row."""
        return ValueError(f"{self.path}, line {self.lines[row]}: {cause}")

    def numbers(self, kinds: dict[str, str], decimal: str | None) -> dict[str, np.ndarray]:
        """Read columns as numbers in xlsim's units, with one decimal mark for the whole file."""
        decimal, doubtful = (decimal, "") if decimal else self._find_decimal_mark(kinds)
        result = {name: np.empty(len(self.lines)) for name in kinds}
        for row in range(len(self.lines)):
            for name, kind in kinds.items():
                cell = self.cells[name][row]
                try:
                    result[name][row] = _number(cell, self.units[name], kind, decimal, doubtful)
                except ValueError as error:
                    raise self.error(row, f"column {name}: {error}") from None
        return result

    def _find_decimal_mark(self, names: Collection[str]) -> tuple[str, str]:
        """Return the decimal mark, and the marks that leave a number such as 1.234 in doubt."""
        cells = [cell for name in names for cell in self.cells[name]]
        for cell in cells:
            if "." in cell and "," in cell:
                return max(".,", key=cell.rindex), ""
        for cell in cells:
            digits = re.search(r"[\d.,]+[eE]?", cell)
            if digits and (mark := units.decimal_mark(digits[0])):
                return mark, ".,".replace(mark, "")
        # Semicolons come from places where 1.234 may well be a thousand and more.
        return ".", ".," if self.delimiter == ";" else ","


def _number(cell: str, column_unit: str, kind: str, decimal: str, doubtful: str) -> float:
    digits, unit = units.split_quantity(cell)
    if any(mark in digits for mark in doubtful) and units.decimal_mark(digits) is None:
        raise ValueError(
            f"{cell!r} is ambiguous: its mark may stand for decimals or for thousands; "
            'say which with decimal: "." or decimal: "," in the config'
        )
    if unit and column_unit and units.find_unit(unit, kind) != column_unit:
        raise ValueError(f"{cell!r} is not in the column's unit, {column_unit}")
    return units.convert(units.to_float(digits, decimal), unit or column_unit, kind)


def read_table(path: Path, columns: dict[str, Column], required: list[tuple[str, ...]]) -> Table:
    """Read the `columns` of a file whose header has all the names of one `required` set.

    Skips a title, empty rows, comments and repeats of the header, and takes a row of units.

    Raises:
        ValueError: With the file and line, for a bad header or a row that does not fit it.
    """
    text = read_text(path, MAX_BYTES)[0].translate(_FULL_WIDTH)
    start, delimiter, headings = _find_header(path, text, columns, required)
    indices, column_units = _read_header(f"{path}, line {start}", headings, columns)
    table = Table(path, delimiter, column_units, {name: [] for name in indices}, [])
    numeric = [name for name in indices if columns[name].kind]
    first_is_number = any(indices[name] == 0 for name in numeric)

    for line, row in _rows(path, text, start, delimiter):
        where = f"{path}, line {line}"
        if not any(row) or _trim(row) == headings or _is_comment(row, headings, first_is_number):
            continue
        if row[0].startswith("#") and not first_is_number:
            raise ValueError(
                f"{where}: {row[0]!r} may be a name or a comment; a comment needs '# '"
            )
        if len(row) < len(headings) or any(row[len(headings) :]):
            hint = "; are these decimal commas?" * (delimiter == "," and len(row) > len(headings))
            raise ValueError(
                f"{where}: {len(row)} cell(s), but the header has {len(headings)} columns{hint}"
            )
        if not table.lines and _take_units(table, {n: row[indices[n]] for n in numeric}, columns):
            continue
        if _FOOTER.fullmatch(row[0]):
            raise ValueError(f"{where}: {row[0]!r} looks like a summary row; remove it")
        for name, index in indices.items():
            if not row[index]:
                raise ValueError(f"{where}: the cell in column {name} is empty")
            table.cells[name].append(row[index])
        table.lines.append(line)
    if not table.lines:
        raise ValueError(f"{path}, line {start}: there are no rows below the header")
    return table


def _rows(path: Path, text: str, skip: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the trimmed cells of each row after the first `skip` lines."""
    lines = (line for number, line in enumerate(io.StringIO(text)) if number >= skip)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = skip + 1
    try:
        for row in reader:
            # An unclosed quote would swallow the rows below it.
            if any(re.search(r"\n.*\d.*\d.*\d", cell) for cell in row if "\n" in cell):
                raise csv.Error("a quote is not closed")
            yield line, [cell.strip() for cell in row]
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}") from None


def _trim(row: list[str]) -> list[str]:
    while row and not row[-1]:
        row = row[:-1]
    return row


def _is_comment(row: list[str], headings: list[str], first_is_number: bool) -> bool:
    """Tell a comment from a row that begins with a name such as #1, or with Excel's #N/A."""
    if not row[0].startswith("#"):
        return False
    if len(row) != len(headings) or row[0] == "#" or row[0].startswith("# "):
        return True
    return first_is_number and bool(re.match(r"#[-+.\d]", row[0]))


def _find_header(
    path: Path, text: str, columns: dict[str, Column], required: list[tuple[str, ...]]
) -> tuple[int, str, list[str]]:
    """Return the header's line number, the delimiter and the headings."""
    lines = list(enumerate(text.split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES], start=1))
    closest: tuple[int, str] = (0, "")
    # NumPy writes its header as a comment, so comments are tried too, but last.
    for number, line in sorted(lines, key=lambda item: item[1].startswith("#")):
        line = re.sub(r"^#\s*(?=\w)", "", line[:10_000])
        for delimiter in _DELIMITERS:
            joined = re.sub(r"\s+(?=[(\[])", "", line) if delimiter == " " else line
            headings = _trim(next(_rows(path, joined, 0, delimiter), (0, []))[1])
            found = {_identify(heading, columns)[0] for heading in headings}
            for names in required:
                missing = [name for name in names if name not in found]
                if not missing and not (delimiter == " " and _is_title(headings, lines[number:])):
                    return number, delimiter, headings
                if missing and len(names) - len(missing) > closest[0]:
                    cause = f", line {number}: the header lacks {' and '.join(missing)}"
                    closest = (len(names) - len(missing), cause)
    wanted = " or ".join(", ".join(names) for names in required)
    cause = closest[1] or f": no header in lines 1 to {len(lines)}"
    raise ValueError(f"{path}{cause}; the columns must be {wanted}")


def _is_title(words: list[str], below: list[tuple[int, str]]) -> bool:
    """Tell "Users x y z today" from a header: the next line does not have as many words."""
    following = next((line for _, line in below if line.strip()), None)
    return following is not None and len(following.split()) != len(words)


def _identify(heading: str, columns: dict[str, Column]) -> tuple[str | None, str]:
    """Return the column that a heading such as "X (km)" or "x_km" names, and its unit."""
    parts = _HEADING.fullmatch(heading.strip("'"))
    title = re.sub(r"[\s_.-]+", " ", parts[1] if parts else "").lower().strip()
    unit = (parts[2] or parts[3] or "").strip() if parts else ""
    for name, column in columns.items():
        if re.fullmatch(column.heading, title):
            return name, unit
        if column.kind and not unit and (match := re.fullmatch(f"({column.heading}) (.+)", title)):
            try:
                return name, units.find_unit(match.groups()[-1], column.kind)
            except ValueError:
                continue  # another column, such as "x velocity"
    return None, ""


def _read_header(
    where: str, headings: list[str], columns: dict[str, Column]
) -> tuple[dict[str, int], dict[str, str]]:
    """Return the index and the unit of each known column."""
    indices: dict[str, int] = {}
    column_units: dict[str, str] = {}
    ignored = []
    for index, heading in enumerate(headings):
        name, unit = _identify(heading, columns)
        if name is None:
            ignored += [repr(heading)] if heading else []
            continue
        if name in indices:
            raise ValueError(
                f"{where}: duplicate column {name}: {headings[indices[name]]!r} and {heading!r}"
            )
        indices[name], kind = index, columns[name].kind
        try:
            column_units[name] = units.find_unit(unit, kind) if unit and kind else ""
        except ValueError as error:
            raise ValueError(f"{where}: column {heading!r}: {error}") from None
    if ignored:
        doubt(f"{where}: ignoring {', '.join(ignored)}; known columns are {', '.join(columns)}")
    return indices, column_units


def _take_units(table: Table, cells: dict[str, str], columns: dict[str, Column]) -> bool:
    """Adopt a row that holds only units, and return whether it was one."""
    try:
        found = {
            name: units.find_unit(cell.strip("()[]"), columns[name].kind or "number")
            for name, cell in cells.items()
            if cell not in ("", "-")
        }
    except ValueError:
        return False
    if not found or any(table.units[name] not in ("", unit) for name, unit in found.items()):
        return False
    table.units.update(found)
    return True
