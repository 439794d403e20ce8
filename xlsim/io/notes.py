"""Units that a table states outside its headings: in a title, a comment, a note or a name.

"Positions in km" and "x, y in km; heights in m" are followed. A unit that is mentioned in any
other way is refused unless the columns have units of their own. A unit after a number, as in "cell
radius 2 km", belongs to that number.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from xlsim.core import quantities
from xlsim.core.checks import warn
from xlsim.io.columns import TableSchema
from xlsim.io.delimited import COMMENT
from xlsim.io.header import Header, heading_cells

_WORD = re.compile(r"[^\W\d_]+|°")
_FOREIGN_LENGTHS = re.compile(r"mi|miles|yd|yards|inch|inches|dm|[uµμ]m", re.IGNORECASE)
# What stands before and after a unit that is part of something else.
_OTHER_BEFORE = re.compile(r"(\d[\s_-]*|(hh:|dd[/.-]|yy[/.-])|\b(per|half( an?)?)[ -])$", re.I)
_OTHER_AFTER = re.compile(r"[\s_-]?wave|/\w|[²^]|[)\]]?\s*[:=,;\t]\s*[-+]?\.?\d[\d.,]*\W*$", re.I)
_ANNOUNCES_UNIT = re.compile(
    r"(\b(in|en|units?( of| is| are)?)\b[\s:=,;]*|[(\[/_:=][\s'\"]*)$", re.I
)
_ALL_COLUMNS = re.compile(
    r"all|everything|units?|values|data|xyz|pos|(position|location|coord|coordinate|offset|length"
    r"|dimension|angle|orientation|user|ue|receiver|site|element|antenna)s?|distances"
)
_SCALING = re.compile(
    r"scal(e|ed|ing)( factor| by)?\W*(?!1\s*:|1(\.0*)?\s*$)\.?\d|(multipl|divid)\w* by|"
    r"\bin (thousands|hundreds|tens)|\bunits? of \d|(^\W*|\()[x\u00d7*] ?1(0|e)",
    re.IGNORECASE,
)


class Note(NamedTuple):
    """Text that stands with a table.

    Attributes:
        where: Such as "line 3" or "sheet name".
        is_general: Whether it speaks of all rows, as a title does and a row's comment may not.
    """

    where: str
    text: str
    is_general: bool = True


class Mention(NamedTuple):
    """A unit in a note.

    Attributes:
        unit: In its standard spelling, if it has one.
        subject: The text between the unit before, or the note's start, and this one.
        is_statement: Whether it is written as a column's unit is: "in km", "(km)", "unit: km".
    """

    unit: str
    subject: str
    is_statement: bool


def mentions(text: str, kind: str) -> Iterator[Mention]:
    """Yield the units of one kind in a text."""
    start = 0  # of the subject
    for word in _WORD.finditer(text):
        before, after = text[: word.start()][-40:], text[word.end() :]
        unit = quantities.standard_unit(word[0], kind)
        is_foreign = "m" in quantities.UNITS[kind] and _FOREIGN_LENGTHS.fullmatch(word[0])
        if not (unit or is_foreign):
            continue
        stands_alone = not (_WORD.search(before) or _WORD.search(after))
        is_statement = bool(unit and (stands_alone or _ANNOUNCES_UNIT.search(before)))
        # "Wavelength: 11 mm" and "M = 64" speak of no unit.
        is_symbol = unit in (quantities.WAVELENGTHS, "m") and not is_statement
        has_value = re.match(r"\s*[:=]?\s*\d", after)
        if not (
            is_symbol or has_value or _OTHER_BEFORE.search(before) or _OTHER_AFTER.match(after)
        ):
            yield Mention(unit or word[0], text[start : word.start()], is_statement)
        start = word.end()


def units_above(header: Header, kinds: dict[int, str]) -> tuple[dict[int, str], list[int]]:
    """Read the last lines above a table as headings: a replaced header, or merged cells.

    Args:
        kinds: The kind of quantity in each place of a row that holds a number.

    Returns:
        The unit for each place that has one, and the indices of the lines that gave them.
    """
    units: dict[int, str] = {}
    used = []
    filled = [index for index, line in enumerate(header.above) if _WORD.search(line)]
    for index in filled[-2:]:
        line = re.sub(f"^{COMMENT.pattern}", "", header.above[index])
        found = _units_by_place(line, header, kinds)
        if len(found) > 1:  # a single unit is that of a title
            units |= found
            used.append(index)
    return units, used


def _units_by_place(line: str, header: Header, kinds: dict[int, str]) -> dict[int, str]:
    cells = heading_cells(line, header.delimiter)
    width = len(header.headings)
    if len(cells) < 2 or (header.delimiter == " " and len(cells) != width):
        return {}
    if len(cells) == width - 1 and all(cells) and 0 not in kinds:
        cells = ["", *cells]  # no heading stands over row numbers
    # In text, the empty cells after a heading are what is left of merged ones. A workbook's
    # merged heading is repeated in each of its cells.
    is_repeated = any(a and a == b for a, b in itertools.pairwise(cells))
    units, heading, sources = {}, "", set()
    for place, cell in enumerate([*cells, *[""] * width][:width]):
        heading = cell if cell or is_repeated else heading
        if place in kinds:
            stated = [x.unit for x in mentions(heading, kinds[place]) if x.is_statement]
            if len(stated) == 1:
                units[place] = stated[0]
                sources.add(heading)
    # In "Unit,km" the unit stands over the second column, but is not meant to begin there.
    if len(sources) == 1 and not is_repeated:
        first = min(units)
        if kinds.get(first - 1) == kinds[first]:
            return {}
    is_prose = any(" in " in cell for cell in cells) and len(units) < len(kinds) and all(cells)
    return {} if is_prose else units


def stated_units(
    notes: list[Note], kinds: dict[str, str], schema: TableSchema, path: str
) -> dict[str, str]:
    """Return the units that notes give to some columns, which have none of their own.

    Args:
        kinds: The kind of quantity in each of those columns.

    Raises:
        ValueError: A note speaks of a unit or a scale that cannot be followed with certainty.
    """
    units: dict[str, str] = {}
    for kind in dict.fromkeys(kinds.values()):
        if quantities.UNITS[kind]:
            names = [name for name in kinds if kinds[name] == kind]
            units |= _units_of_kind(notes, names, kind, schema, path)
    for note in notes if kinds else ():
        if _SCALING.search(note.text):
            raise ValueError(
                f"{note.where}: {note.text!r} may scale the numbers; scale them yourself, and give "
                f"each column its unit, as in {_example(*next(iter(kinds.items())))}"
            )
    return units


def _units_of_kind(
    notes: list[Note], names: list[str], kind: str, schema: TableSchema, path: str
) -> dict[str, str]:
    found = [
        (note, mention, _columns_named(mention, kind, schema))
        for note in notes
        for mention in mentions(note.text, kind)
    ]
    # What is said of a column by name goes before what is said of all.
    by_name: dict[str, str] = {}
    for_all = None
    for note, mention, named in found:
        if note.is_general and mention.is_statement:
            by_name = dict.fromkeys(named, mention.unit) | by_name
            if not named and for_all is None:
                for_all = mention.unit
                _warn_if_unclear(note, mention, kind, path)
    units = {name: unit for name in names if (unit := by_name.get(name, for_all))}

    for note, mention, named in found:
        for name in names:
            is_meant = name in named if named else name not in by_name
            if is_meant and mention.unit != units.get(name, quantities.default_unit(kind)):
                raise ValueError(
                    f"{note.where}: {note.text!r} leaves it unclear whether column {name} is in "
                    f"{mention.unit}; give each column its unit, as in {_example(name, kind)}"
                )
    return units


def _columns_named(mention: Mention, kind: str, schema: TableSchema) -> set[str]:
    """Return the columns of a kind that the words before a unit name, as "x, y" do."""

    def named_in(text: str) -> set[str]:
        words = _WORD.findall(text.lower())
        singular = [word if word == "distances" else word.removesuffix("s") for word in words]
        names = {schema.identify(word).name for word in singular}
        return {name for name in names if name and schema.columns[name].kind == kind}

    last_clause = re.split(r"[,;.]", mention.subject)[-1]
    if speaks_of_all(last_clause) and not named_in(last_clause):  # "z is up, positions in km"
        return set()
    return named_in(mention.subject)


def speaks_of_all(text: str) -> bool:
    """Whether a text has a word for all columns, such as "positions" or "units"."""
    return any(map(_ALL_COLUMNS.fullmatch, _WORD.findall(text.lower())))


def _warn_if_unclear(note: Note, mention: Mention, kind: str, path: str) -> None:
    has_subject = set(_WORD.findall(mention.subject.lower())) - {"in"}
    is_clear = not has_subject or speaks_of_all(mention.subject)
    if not is_clear and mention.unit != quantities.default_unit(kind):
        warn(
            f"{path}, {note.where}: {note.text!r} is taken to mean that each {kind} without a unit "
            f"is in {mention.unit}; to be sure, put the unit in each heading"
        )


def _example(name: str, kind: str) -> str:
    return f"'{name} ({quantities.default_unit(kind)})'"
