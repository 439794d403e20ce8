"""Columns of text as numbers, with one decimal mark for a whole table."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from xlsim.core import quantities


class BadCellError(ValueError):
    """The cell in a `row` is no number."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


class DecimalMark(NamedTuple):
    """A table's decimal mark, and any mark that leaves a number such as 1.234 in doubt."""

    mark: str
    doubtful: str = ""


def find_decimal_mark(cells: Iterable[str], delimiter: str) -> DecimalMark:
    """Return the mark that the first telling number shows, or else that of the delimiter."""
    text = "\n".join(cells)
    if "." in text and "," in text and (has_both := re.search(r"(?m)^(?=.*\.).*,.*$", text)):
        return DecimalMark(max(".,", key=has_both[0].rindex))
    for digits in re.finditer(r"(?<![\d.,])\d*[.,][\d.,]*[eE]?", text):
        if mark := quantities.decimal_mark(digits[0]):
            return DecimalMark(mark, "," if mark == "." else ".")
    # Semicolons come from places where the comma marks decimals, and 1.234 may be over a thousand.
    return DecimalMark(",", ".") if delimiter == ";" else DecimalMark(".", ",")


def to_numbers(cells: pd.Series, unit: str, kind: str, decimal: DecimalMark) -> np.ndarray:
    """Read cells as a `kind` of quantity, in xlsim's unit. The column's own is `unit`."""
    if (plain := _plain_numbers(cells, decimal.mark)) is not None:
        if not unit or quantities.UNITS[kind][unit] == 1:
            return plain
        return np.array([quantities.convert(value, unit, kind) for value in plain])
    codes, distinct = pd.factorize(cells)
    values = np.empty(len(distinct))
    for index, cell in enumerate(distinct):
        try:
            values[index] = _number(cell, unit, kind, decimal)
        except ValueError as error:
            raise BadCellError(int(np.argmax(codes == index)), str(error)) from None
    return values[codes]


def _plain_numbers(cells: pd.Series, mark: str) -> np.ndarray | None:
    """Read all cells at once if they have no units and no separators, which is far quicker."""
    text = "\n".join(cells.tolist())
    if re.search(rf"[^-+0-9eE\n{mark}]", text):
        return None
    try:
        values = np.array(text.replace(",", ".").split("\n"), float)
    except ValueError:
        return None
    return values if len(values) == len(cells) and np.isfinite(values).all() else None


def _number(cell: str, column_unit: str, kind: str, decimal: DecimalMark) -> float:
    digits, unit = quantities.split_quantity(cell)
    if decimal.doubtful and decimal.doubtful in digits and not quantities.decimal_mark(digits):
        raise ValueError(
            f"{cell!r} is ambiguous: its mark may stand for decimals or for thousands; "
            'say which with decimal: "." or decimal: "," in the config'
        )
    if unit and column_unit and quantities.find_unit(unit, kind) != column_unit:
        raise ValueError(f"{cell!r} is not in the column's unit, {column_unit}")
    return quantities.convert(quantities.to_float(digits, decimal.mark), unit or column_unit, kind)
