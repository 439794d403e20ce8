"""A table that has been read: its cells as text, and their lines for any message."""

import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from xlsim.core import quantities
from xlsim.io.body import Breaks
from xlsim.io.numbers import BadCellError, DecimalMark, find_decimal_mark, to_numbers


@dataclasses.dataclass
class InputTable:
    """The cells of a user's table.

    Attributes:
        line_word: What a message calls a line: "line", "row", "column" or "entry".
        decimal: The decimal mark, if the user has named it.
        cells: The known columns under their names, indexed by line.
        others: The remaining columns, each under its place in a row.
        kinds: For each known column of numbers, its kind of quantity.
        units: For each of those the unit that a heading or a note gives it, or "".
        index_columns: The places of the row numbers that pandas and R write before the rest.
    """

    path: Path
    line_word: str
    delimiter: str
    decimal: str | None
    cells: pd.DataFrame
    others: pd.DataFrame
    kinds: dict[str, str]
    units: dict[str, str]
    index_columns: list[int]
    breaks: Breaks

    def locate(self, row: int) -> str:
        """Return the file and the line of a row, for a message."""
        return f"{self.path}, {self.line_word} {self.cells.index[row]}"

    def refuse(self, wrong: Iterable[bool], cause: str, column: str | None = None) -> None:
        """Raise ValueError for the first wrong row. Its cell in `column` fills {} in `cause`."""
        if (wrong := np.asarray(wrong)).any():
            row = int(wrong.argmax())
            cell = self.cells[column].iloc[row] if column else None
            raise ValueError(f"{self.locate(row)}: {cause.format(cell)}")

    def units_in(self, name: str) -> set[str]:
        """Return the units of a column's numbers, wherever they are written. "" stands for none."""
        if self.units[name] or not re.search(r"[^-+\d.,eE\s]", "".join(self.cells[name].tolist())):
            return {self.units[name]}
        endings = self.cells[name].str.replace(r".*\d\.?\s*", "", regex=True).unique()
        return {quantities.standard_unit(ending, self.kinds[name]) or "" for ending in endings}

    def numbers(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Read columns as numbers in xlsim's units."""
        names = list(names)
        if self.decimal:
            decimal = DecimalMark(self.decimal)
        else:
            decimal = find_decimal_mark(self.cells[names].to_numpy().T.flat, self.delimiter)
        values = {}
        for name in names:
            try:
                cells = self.cells[name]
                values[name] = to_numbers(cells, self.units[name], self.kinds[name], decimal)
            except BadCellError as error:
                raise ValueError(f"{self.locate(error.row)}: column {name}: {error}") from None
        return values

    def without_cells(self) -> "InputTable":
        """Return a small copy that can still `locate` and `refuse` rows."""
        return dataclasses.replace(self, cells=self.cells[[]], others=self.others[[]])
