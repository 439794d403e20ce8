"""The columns that a table may have, and which of them a heading names."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from xlsim.core import quantities

# A title, and perhaps a unit: "x (km)", "x [in km]", "x / km" or "x in km".
_HEADING = re.compile(r"(.*?)\s*(?:[(\[](?:in )?(.*)[)\]]|(?:/| in )(.*))?", re.DOTALL)
_UNNAMED = re.compile(r"|unnamed: \d+|level_\d", re.IGNORECASE)  # as pandas leaves them


@dataclass(frozen=True)
class Column:
    """A column to look for.

    Attributes:
        heading: A pattern for its heading, in lower case and with spaces between words.
        kind: The kind of quantity that it holds, such as "length". None for names.
        alias: A pattern for a heading that serves where the table has no `heading`.
    """

    heading: str
    kind: str | None = None
    alias: str = ""


class Heading(NamedTuple):
    """The name of the column that a heading stands for, if any, and the unit that it gives."""

    name: str | None
    unit: str = ""


@dataclass(frozen=True)
class TableSchema:
    """The columns of one kind of table, by name, and the sets of which a table needs one."""

    columns: dict[str, Column]
    required: list[tuple[str, ...]]

    @property
    def requirement(self) -> str:
        """The required columns, for a message."""
        return " or ".join(", ".join(names) for names in self.required)

    def is_met_by(self, names: set[str | None]) -> bool:
        """Whether some columns include a required set."""
        return any(names.issuperset(needed) for needed in self.required)

    def identify(self, heading: str, aliases: bool = True) -> Heading:
        """Return the column that a heading such as "X (km)" or "x_km" names, and its unit."""
        parts = _HEADING.fullmatch(heading.strip("'"))
        assert parts  # the pattern fits any text
        title = re.sub(r"[\s_.-]+", " ", parts[1]).lower().strip()
        unit = (parts[2] or parts[3] or "").strip()
        stem, _, last_word = title.rpartition(" ")
        for name, column in self.columns.items():
            pattern = column.heading + (f"|{column.alias}" if aliases and column.alias else "")
            if re.fullmatch(pattern, title):
                return Heading(name, unit)
            ends_in_unit = column.kind and quantities.standard_unit(last_word, column.kind)
            if ends_in_unit and not unit and re.fullmatch(pattern, stem):
                return Heading(name, last_word)
        return Heading(None)

    def identify_all(self, headings: list[str]) -> list[Heading]:
        """Identify a whole header. An alias counts only where the usual heading is absent."""
        usual = [self.identify(heading, aliases=False) for heading in headings]
        taken = {heading.name for heading in usual}
        found = []
        for text, heading in zip(headings, usual, strict=True):
            if heading.name is None and (by_alias := self.identify(text)).name not in taken:
                heading = by_alias
            found.append(heading)
        return found

    def kind_of(self, heading: str) -> str | None:
        """Return the kind of quantity under a heading, or None if it is no column of numbers."""
        name = self.identify(heading).name
        return self.columns[name].kind if name else None


def is_unnamed(heading: str) -> bool:
    """Whether a heading is empty, or what pandas writes for an empty one."""
    return bool(_UNNAMED.fullmatch(heading))
