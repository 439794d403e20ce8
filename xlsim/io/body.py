"""Sort the lines below a table's header into rows, breaks between rows, and notes."""

import dataclasses
import itertools
import re
from decimal import Decimal, InvalidOperation

from xlsim.core.checks import warn
from xlsim.io.columns import TableSchema
from xlsim.io.delimited import COMMENT, END_COMMENT, NO_VALUE, is_number, is_remark, split_rows
from xlsim.io.header import Header

_DROP_TITLE = re.compile(
    r"\W*(drop|trial|snapshot|reali[sz]ation|run)\W*(no\W*)?\d+\b.*", re.IGNORECASE
)
_AFTER_NAME = re.compile(r"\s(#+|%+|//)\s.*")  # a comment, which "#1" in "car #1" is not
_END_OF_PRINT = re.compile(r"\[\d+ rows x \d+ columns\]|```")  # of pandas, or of Markdown
_MATLAB_PAGE = re.compile(r"\w*\(:\W*:\W*\d+\) ?=?")  # pos(:,:,2) =
_MATLAB_SCALE = re.compile(r"\W*(1(?:\.0*)?e[+-]?\d+)\s*\*[\s,;]*", re.IGNORECASE)  # 1.0e+03 *


@dataclasses.dataclass
class Breaks:
    """The rows, counted from 0, that follow something else than a row."""

    titles: list[int] = dataclasses.field(default_factory=list)  # such as "# drop 2"
    headers: list[int] = dataclasses.field(default_factory=list)  # the header once more
    gaps: list[int] = dataclasses.field(default_factory=list)  # empty lines or comments

    def without_first_row(self) -> "Breaks":
        return Breaks(*([max(row - 1, 0) for row in rows] for rows in vars(self).values()))


class TableBody:
    """The lines below a header.

    Attributes:
        headings: The header's, with an empty one for each column that it does not name.
        rows: The cells of each row, one for each heading, under the row's line.
        notes: Text under its line: comments on lines of their own, and what stands beside rows.
        row_comments: The comments at the ends of rows, under their lines.

    Raises:
        ValueError: With the line of a row that does not fit the header.
    """

    def __init__(self, text: str, header: Header, schema: TableSchema, is_grid: bool) -> None:
        """`is_grid` says that every heading stands over its column, as in a workbook."""
        self._header, self._schema = header, schema
        self.rows: dict[int, list[str]] = {}
        self.notes: dict[int, str] = {}
        self.row_comments: dict[int, str] = {}
        self.breaks = Breaks()
        self.headings = self._without_side_note(header.headings)
        self._is_numeric = [bool(schema.kind_of(heading)) for heading in self.headings]
        self._scale = _scale_above(header.above)
        self._sort_lines(text)
        self._take_footer()
        self._drop_empty_last_columns()
        self._name_extra_columns(is_grid, text)
        self._cut_rows_to_width()

    def _without_side_note(self, headings: list[str]) -> list[str]:
        """What follows an empty heading after the last known one stands beside the table."""
        known = [place for place, x in enumerate(headings) if self._schema.identify(x).name]
        for place in range(max(known, default=0), len(headings)):
            if not headings[place]:
                self.notes[self._header.line] = _joined(headings[place:])
                return headings[:place]
        return list(headings)

    def _sort_lines(self, text: str) -> None:
        width = len(self.headings)
        for line, row in split_rows(text, self._header.delimiter, self._header.line):
            # Nearly all rows pass this test, which is much quicker than those for other lines.
            is_full = len(row) >= max(width, 3) and row[width - 1][-1:].isdigit() and row[1]
            is_plain_row = is_full and row[0][:1] not in ("#", "%", "/") and row != self.headings
            if is_plain_row or not self._take_other_line(line, row):
                if len(row) > width or END_COMMENT.search(row[-1]):
                    row = self._without_comment(line, row)
                self.rows[line] = _scaled(row, self._scale) if self._scale else row

    def _take_other_line(self, line: int, row: list[str]) -> bool:
        """Take note of a line that is no row, and return whether it was such a line."""
        text, next_row = _joined(row), len(self.rows)
        is_comment = self._is_comment(row)
        is_short = sum(map(bool, row)) < max(len(self.headings), 3)
        if _letters(row) == _letters(self._header.headings):
            self.breaks.headers.append(next_row)
        elif scale := _MATLAB_SCALE.fullmatch(text):
            self._scale = Decimal(scale[1])
        elif _MATLAB_PAGE.fullmatch(text):
            self.breaks.titles.append(next_row)
            self._scale = None  # each page has its own
        elif (is_comment or is_short) and _DROP_TITLE.fullmatch(text):
            self.breaks.titles.append(next_row)
            self.notes[line] = text
        elif is_comment or not text or self._is_beside_table(row):
            self.breaks.gaps.append(next_row)
            if text:
                self.notes[line] = text
        else:
            return False
        return True

    def _is_comment(self, row: list[str]) -> bool:
        """Tell a comment from a row that begins with a name such as #1, or with Excel's #N/A."""
        if not (row and (mark := COMMENT.match(row[0]))):
            return False
        stands_apart = mark[0] in (row[0], f"{mark[1]} ")
        is_crossed_out = self._is_numeric[0] and re.match(r"[-+.\d]", row[0][mark.end() :])
        return len(row) != len(self.headings) or stands_apart or bool(is_crossed_out)

    def _is_beside_table(self, row: list[str]) -> bool:
        """Whether a line has text only beyond the table, or in a margin that rows leave free."""
        above = next(reversed(self.rows.values()), None)
        for place, (heading, cell) in enumerate(zip(self.headings, row, strict=False)):
            is_margin = not heading and above is not None and not any(above[place : place + 1])
            if cell and not is_margin:
                return False
        return True

    def _without_comment(self, line: int, row: list[str]) -> list[str]:
        """Cut a comment from the end of a row."""
        last = len(self.headings) - 1
        for place, cell in enumerate(row[last:], start=last):
            if place > last:
                comment = COMMENT.match(cell) or END_COMMENT.search(cell)
            else:
                comment = (END_COMMENT if self._is_numeric[last] else _AFTER_NAME).search(cell)
            if comment:
                self.row_comments[line] = _joined([cell[comment.start() :], *row[place + 1 :]])
                return [*row[:place], cell[: comment.start()].strip()]
        return row

    def _take_footer(self) -> None:
        """Move sentences below the last row to the notes."""
        while len(self.rows) > 1:
            line = next(reversed(self.rows))
            if not self._is_footer([cell for cell in self.rows[line] if cell]):
                return
            self.notes[line] = _joined(self.rows.pop(line))

    def _is_footer(self, cells: list[str]) -> bool:
        """Tell a sentence from a last row that has a name and lacks its numbers."""
        text = _joined(cells)
        if _END_OF_PRINT.fullmatch(text):
            return True
        numbers_allowed = 1 if self._header.delimiter == " " else 0  # as one of its words
        if not cells or is_number(cells[0]) or sum(map(is_number, cells)) > numbers_allowed:
            return False
        follows_gap = len(self.rows) - 1 in self.breaks.gaps
        may_be_name = not (self._is_numeric[0] or follows_gap)
        num_words = sum(not NO_VALUE.fullmatch(word) for word in text.split())
        is_sentence = num_words >= (5 if may_be_name else 3) and "=" not in text
        return is_sentence or bool(re.search(r"\w: ", text))

    def _drop_empty_last_columns(self) -> None:
        """An unknown last heading with nothing below it is a note beside the header."""
        while self.rows and not self._schema.identify(self.headings[-1]).name:
            last = len(self.headings) - 1
            if not last or any(any(row[last:]) for row in self.rows.values()):
                return
            line = self._header.line
            self.notes[line] = _joined([self.headings.pop(), self.notes.get(line, "")])

    def _name_extra_columns(self, is_grid: bool, text: str) -> None:
        """If all rows are longer than the header, decide at which end it lacks headings."""
        rows, width = list(self.rows.values()), len(self.headings)
        extra = len(_trimmed(rows[0])) - width if rows else 0
        if extra < 1 or any(len(_trimmed(row)) != width + extra or not row[width] for row in rows):
            return
        header_line = text.split("\n", self._header.line)[self._header.line - 1]
        if is_grid or header_line.rstrip(" ").endswith(self._header.delimiter):
            self.headings += [""] * extra
        elif self._begins_with_row_names(rows, extra, header_line):
            self.headings = [""] * extra + self.headings
        elif not self._may_be_shifted(rows):
            self.headings += [""] * extra

    def _begins_with_row_names(self, rows: list[list[str]], count: int, header_line: str) -> bool:
        """Whether the first `count` columns are the row numbers or names of pandas or R."""
        if count > 2 or (not self._is_numeric[0] and is_remark(rows[0][-1:])):
            return False
        if self._is_numeric[0] and not any(is_number(row[0]) for row in rows):
            return True
        if not all("".join(row[:count]).isdecimal() for row in rows):
            return False
        if self._header.delimiter == "," and not _has_points(rows) and header_line[:1] != '"':
            return False  # these may be decimal commas
        numbers = sorted({int(row[count - 1]) for row in rows})
        is_counting = numbers[0] <= 1 and numbers[-1] - numbers[0] == len(numbers) - 1
        is_constant = len(rows) > 1 and len({tuple(row[:count]) for row in rows}) == 1
        # Rows that were filtered have any numbers, but pandas indents its header, and R quotes it.
        is_printed = header_line[:1] in (" ", '"') and not is_remark(rows[0][-1:])
        if is_constant or not (is_counting or is_printed):
            return False
        if not is_printed and all(_trimmed(row)[-1].isdecimal() for row in rows):
            warn(
                f"line {self._header.line}: the header lacks a heading, so the first column is "
                "taken for row numbers; if the last column is the unnamed one, name it"
            )
        return True

    def _may_be_shifted(self, rows: list[list[str]]) -> bool:
        """Whether an extra number in each row may as well come from the row's start or middle."""
        delimiter = self._header.delimiter
        if is_remark(rows[0][len(self.headings) :]):
            return False
        if delimiter == "," and not _has_points(rows):
            return True  # decimal commas
        lines = ("\t".join(row) for row in rows)
        if delimiter in ", " and all(re.search(r"(^|\t)-?\d{1,3}\t\d{3}\b", x) for x in lines):
            return True  # separators of thousands
        if not all(row[0].isdecimal() for row in rows):
            return False
        # The first column may hold row numbers, unless the last looks more like labels than it.
        firsts = [int(row[0]) for row in rows]
        ascends = all(a < b for a, b in itertools.pairwise(firsts))
        ends_in_labels = all(_trimmed(row)[-1].isdecimal() for row in rows)
        has_decimals = any(re.search(r"\d[.,]\d", row[len(self.headings) - 1]) for row in rows)
        return len(set(firsts)) == len(firsts) and not (
            ends_in_labels and (has_decimals or not ascends)
        )

    def _cut_rows_to_width(self) -> None:
        width, delimiter = len(self.headings), self._header.delimiter
        for line, row in self.rows.items():
            if len(row) == width:
                continue
            # Between spaces, a word too many may be a unit or a piece of a name.
            is_apart = delimiter != " " or not any(row[width:])
            if len(row) < width or not (is_remark(row[width:]) and is_apart):
                cause = f"line {line}: {len(row)} cell(s), but the header has {width} columns"
                if len(row) > width:
                    cause += "; name every column"
                    cause += ", or are these decimal commas?" if delimiter == "," else ""
                raise ValueError(cause)
            if any(row[width:]):
                self.notes[line] = _joined(row[width:])
            del row[width:]


def _scale_above(lines: list[str]) -> Decimal | None:
    """Return the factor that MATLAB has printed above the rows, if any."""
    scales = [scale[1] for line in lines if (scale := _MATLAB_SCALE.fullmatch(line))]
    return Decimal(scales[-1]) if scales else None


def _scaled(row: list[str], scale: Decimal) -> list[str]:
    def times_scale(cell: str) -> str:
        try:
            return f"{(Decimal(cell) * scale).normalize():e}" if is_number(cell) else cell
        except InvalidOperation:
            return f"{cell} times {scale}"  # refused as a number, with its line

    return [times_scale(cell) for cell in row]


def _has_points(rows: list[list[str]]) -> bool:
    return any(re.search(r"\.\d", cell) for row in rows for cell in row)


def _trimmed(row: list[str]) -> list[str]:
    """Return a row without the empty cells at its end."""
    return row if row[-1] else row[: max((i + 1 for i, x in enumerate(row) if x), default=0)]


def _joined(cells: list[str]) -> str:
    return " ".join(cell for cell in cells if cell)


def _letters(cells: list[str]) -> str:
    return re.sub(r"\W", "", "".join(cells))
