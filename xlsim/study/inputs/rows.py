"""Sort the rows of a table into drops and users."""

import unicodedata

import numpy as np
import pandas as pd

from xlsim.core.checks import warn
from xlsim.io.table import Table

_MISSING = ("nan", "n/a", "#n/a", "na", "null", "-", "?")


def ranks(table: Table, column: str) -> np.ndarray:
    """Number the names in a column from 0: by size if all are whole numbers, else as they appear.

    "A" and "a" are one name, as are "1" and "1.0".
    """
    codes, cells = pd.factorize(table.cells[column])
    names = list(map(_name, cells))
    missing = np.array([name in _MISSING for name in names])
    table.refuse(missing[codes], f"column {column}: {{!r}} marks a missing value", column)
    order = list(dict.fromkeys(names))
    if all(isinstance(name, int) for name in order):
        order.sort()
    rank = {name: index for index, name in enumerate(order)}
    return np.array([rank[name] for name in names])[codes]


def _name(cell: str) -> int | str:
    try:
        number = float(cell.replace(",", "."))
        # Not "1,000", which may be a thousand, nor a serial number too long for a float.
        if number.is_integer() and abs(number) < 2**53 and not cell.endswith(",000"):
            return int(number)
    except ValueError:
        pass
    return " ".join(unicodedata.normalize("NFC", cell).casefold().split()).rstrip(".")


def arrange(table: Table) -> np.ndarray:
    """Return the row `[drops, users]` of every user of every drop."""
    cells = table.cells
    users = ranks(table, "user") if "user" in cells else np.arange(len(cells))
    drops = ranks(table, "drop") if "drop" in cells else _unnamed_drops(table, users)
    order = np.lexsort((users, drops))

    repeated = (np.diff(drops[order]) == 0) & (np.diff(users[order]) == 0)
    if repeated.any():
        first, second = order[repeated.argmax() :][:2]
        hint = "" if "drop" in cells else "; several drops need a drop column"
        raise table.error(
            second,
            f"duplicate user {cells['user'].iloc[second]!r}, "
            f"first given on {table.where} {cells.index[first]}{hint}",
        )

    sizes = np.bincount(drops)
    usual = np.sort(sizes)[len(sizes) // 2]
    if (odd := sizes[drops] != usual).any():
        row = int(odd.argmax())
        name = f"drop {cells['drop'].iloc[row]!r}" if "drop" in cells else "this drop"
        cause = f"{name} has {sizes[drops[row]]} users and another has {usual}"
        raise table.error(row, f"{cause}; all drops need the same number")
    appearances = np.bincount(users)[users]
    if appearances.max() == len(sizes) > appearances.min():
        row = int(appearances.argmin())
        cause = f"user {cells['user'].iloc[row]!r} is not in every drop; is the name mistyped?"
        warn(str(table.error(row, cause)))
    return order.reshape(len(sizes), -1)


def _unnamed_drops(table: Table, users: np.ndarray) -> np.ndarray:
    """Return each row's drop, by what parts the rows of a table that has no column for it."""
    count = len(users)

    def blocks(starts: list[int]) -> np.ndarray:
        return np.searchsorted(np.unique([0, *starts]), np.arange(count), "right") - 1

    if (titled := blocks(table.breaks["title"])).any():
        return titled
    is_named, one_drop = "user" in table.cells, np.zeros(count, int)
    if is_named and users.max() == count - 1:
        return one_drop
    signs = {"a repeated header": blocks(table.breaks["header"])}
    if index := [pd.factorize(table.others[place])[0] for place in table.index]:
        is_nested = len(index) > 1 and index[0].max() < count - 1
        restarts = blocks(np.flatnonzero(index[-1] == 0).tolist())
        signs["their row numbers"] = index[0] if is_nested else restarts
    signs[gaps := "empty lines or comments"] = blocks(table.breaks["gap"])

    for sign, drops in signs.items():
        sizes = np.bincount(drops)
        is_even = sizes.min() == sizes.max()
        if len(sizes) == 1 or (sign == gaps and not (is_even and sizes[0] > 1)):
            continue
        is_split = is_named or (is_even and sign != gaps)  # the names repeat, if there are any
        reading = f"{len(sizes)} drops" if is_split else f"one drop of {count} users"
        warn(
            f"{table.path}: the rows are parted by {sign}, and are read as {reading}; "
            "add a drop column to say what is meant"
        )
        return drops if is_split else one_drop
    return one_drop
