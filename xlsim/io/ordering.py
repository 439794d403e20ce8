"""Put the rows of a table in order, by the columns that number or name them."""

import re
import unicodedata

import numpy as np
import pandas as pd

from xlsim.core.checks import warn
from xlsim.io.table import InputTable

_MISSING = ("nan", "n/a", "#n/a", "na", "null", "-", "?")
_GAPS = "empty lines or comments"


def label_numbers(table: InputTable, column: str) -> np.ndarray:
    """Number the labels in a column from 0: by size if all are whole numbers, else as they appear.

    "A" and "a" are one label, as are "1" and "1.0".
    """
    codes, cells = pd.factorize(table.cells[column])
    labels = [_label(cell) for cell in cells]
    is_missing = np.array([label in _MISSING for label in labels])
    table.refuse(is_missing[codes], f"column {column}: {{!r}} marks a missing value", column)
    distinct = list(dict.fromkeys(labels))
    if all(isinstance(label, int) for label in distinct):
        distinct.sort()
    numbers = {label: number for number, label in enumerate(distinct)}
    return np.array([numbers[label] for label in labels])[codes]


def _label(cell: str) -> int | str:
    try:
        number = float(cell.replace(",", "."))
        # Not "1,000", which may be a thousand, nor a serial number too long for a float.
        if number.is_integer() and abs(number) < 2**53 and not cell.endswith(",000"):
            return int(number)
    except ValueError:
        pass
    return " ".join(unicodedata.normalize("NFC", cell).casefold().split()).rstrip(".")


def serial_numbers(table: InputTable, column: str) -> np.ndarray | None:
    """Return the number of each row, if a column holds such as 3, 1, 2 or E3, E1, E2."""
    if column not in table.cells:
        return None
    parts = [re.fullmatch(r"(\D*?)(-?\d{1,15})", str(_label(x))) for x in table.cells[column]]
    found = [part for part in parts if part]
    if len(found) < len(parts) or len({part[1] for part in found}) > 1:
        return None
    # After a prefix, as in "E-1", a hyphen is no sign.
    return np.array([abs(int(part[2])) if part[1] else int(part[2]) for part in found])


def rows_by_drop_and_user(table: InputTable) -> np.ndarray:
    """Return the row `[drops, users]` of every user of every drop."""
    cells = table.cells
    users = label_numbers(table, "user") if "user" in cells else np.arange(len(cells))
    drops = label_numbers(table, "drop") if "drop" in cells else _unlabelled_drops(table, users)
    order = np.lexsort((users, drops))
    _refuse_repeated_users(table, order, drops, users)
    _refuse_unequal_drops(table, drops)

    num_drops = drops.max() + 1
    appearances = np.bincount(users)[users]
    if appearances.max() == num_drops > appearances.min():
        row = int(appearances.argmin())
        name = cells["user"].iloc[row]
        warn(f"{table.locate(row)}: user {name!r} is not in every drop; is the name mistyped?")
    return order.reshape(num_drops, -1)


def _refuse_repeated_users(
    table: InputTable, order: np.ndarray, drops: np.ndarray, users: np.ndarray
) -> None:
    repeats = np.flatnonzero((np.diff(drops[order]) == 0) & (np.diff(users[order]) == 0))
    if len(repeats):
        first, second = order[repeats[0]], order[repeats[0] + 1]
        hint = "" if "drop" in table.cells else "; several drops need a drop column"
        raise ValueError(
            f"{table.locate(second)}: duplicate user {table.cells['user'].iloc[second]!r}, "
            f"first given on {table.line_word} {table.cells.index[first]}{hint}"
        )


def _refuse_unequal_drops(table: InputTable, drops: np.ndarray) -> None:
    sizes = np.bincount(drops)
    usual = np.sort(sizes)[len(sizes) // 2]
    if (is_odd := sizes[drops] != usual).any():
        row = int(is_odd.argmax())
        name = f"drop {table.cells['drop'].iloc[row]!r}" if "drop" in table.cells else "this drop"
        raise ValueError(
            f"{table.locate(row)}: {name} has {sizes[drops[row]]} users and another has {usual}; "
            "all drops need the same number"
        )


def _unlabelled_drops(table: InputTable, users: np.ndarray) -> np.ndarray:
    """Return each row's drop, by what separates the rows of a table that has no column for it."""
    count, has_names = len(users), "user" in table.cells
    one_drop = np.zeros(count, int)
    if (titled := _blocks(table.breaks.titles, count)).any():
        return titled
    if has_names and users.max() == count - 1:  # no name repeats
        return one_drop

    for separator, drops in _possible_drops(table).items():
        sizes = np.bincount(drops)
        are_equal = sizes.min() == sizes.max()
        if len(sizes) == 1 or (separator == _GAPS and not (are_equal and sizes[0] > 1)):
            continue
        is_split = has_names or (are_equal and separator != _GAPS)
        reading = f"{len(sizes)} drops" if is_split else f"one drop of {count} users"
        warn(
            f"{table.path}: the rows are parted by {separator}, and are read as {reading}; "
            "add a drop column to say what is meant"
        )
        return drops if is_split else one_drop
    return one_drop


def _possible_drops(table: InputTable) -> dict[str, np.ndarray]:
    """Return each row's block under each thing that may separate drops, the surest first."""
    count = len(table.cells)
    found = {"a repeated header": _blocks(table.breaks.headers, count)}
    if levels := [pd.factorize(table.others[place])[0] for place in table.index_columns]:
        outer, inner = levels[0], levels[-1]
        is_nested = len(levels) > 1 and outer.max() < count - 1
        restarts = np.flatnonzero(inner == 0).tolist()
        found["their row numbers"] = outer if is_nested else _blocks(restarts, count)
    return found | {_GAPS: _blocks(table.breaks.gaps, count)}


def _blocks(starts: list[int], count: int) -> np.ndarray:
    """Return the block of each of `count` rows, if blocks begin at row 0 and at `starts`."""
    return np.searchsorted(np.unique([0, *starts]), np.arange(count), "right") - 1
