"""Columns of text as numbers, with one decimal mark for a whole table."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from xlsim.core import quantities as units


class BadCellError(ValueError):
    """The cell in a `row` is no number."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def find_decimal_mark(cells: Iterable[str], delimiter: str) -> tuple[str, str]:
    """Return the decimal mark, and the marks that leave a number such as 1.234 in doubt."""
    text = "\n".join(cells)
    if "." in text and "," in text and (both := re.search(r"(?m)^(?=.*\.).*,.*$", text)):
        return max(".,", key=both[0].rindex), ""
    for digits in re.finditer(r"(?<![\d.,])\d*[.,][\d.,]*[eE]?", text):
        if mark := units.decimal_mark(digits[0]):
            return mark, ".,".replace(mark, "")
    # Semicolons come from places where the comma marks decimals, and 1.234 may be over a thousand.
    return ("," if delimiter == ";" else "."), ("." if delimiter == ";" else ",")


def to_numbers(cells: pd.Series, unit: str, kind: str, decimal: str, doubtful: str) -> np.ndarray:
    """Read cells as a `kind` of quantity, in xlsim's unit. The column's own is `unit`."""
    text = "\n".join(cells)
    if not re.search(rf"[^-+0-9eE\n{decimal}]", text):
        with suppress(ValueError):  # plain numbers, all at once
            values = np.array(text.replace(",", ".").split("\n"), float)
            if len(values) == len(cells) and np.isfinite(values).all():
                is_converted = unit and units.UNITS[kind][unit] != 1
                return (
                    np.array([units.convert(x, unit, kind) for x in values])
                    if is_converted
                    else values
                )
    codes, distinct = pd.factorize(cells)
    values = np.empty(len(distinct))
    for index, cell in enumerate(distinct):
        try:
            values[index] = _number(cell, unit, kind, decimal, doubtful)
        except ValueError as error:
            raise BadCellError(int(np.argmax(codes == index)), str(error)) from None
    return values[codes]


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
