"""User positions from a CSV file."""

import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xlsim.core.checks import doubt
from xlsim.study.inputs.table import Column, Table, read_table

_NUMBERED = "( ?(id|index|idx|number|no|name|label))?"
_COLUMNS = {
    "x": Column("(pos |position )?x( pos| position)?", "length"),
    "y": Column("(pos |position )?y( pos| position)?", "length"),
    "z": Column("(pos |position )?z( pos| position)?", "length"),
    "range": Column("range|r|distance", "length"),
    "azimuth": Column("azimuth( angle)?|az", "angle"),
    "elevation": Column("elevation( angle)?|el", "angle"),
    "drop": Column(f"(drop|trial|snapshot){_NUMBERED}"),
    "user": Column(f"(user|ue){_NUMBERED}"),
    "group": Column(f"(group|cluster){_NUMBERED}"),
}
_CARTESIAN = ("x", "y", "z")
_SPHERICAL = ("range", "azimuth", "elevation")


@dataclass(frozen=True)
class Deployment:
    """Positions `[drops, users, 3]` in metres, and groups `[drops, users]` numbered from 0."""

    positions: np.ndarray
    groups: np.ndarray | None

    def take(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the positions and groups of some drops; after its last the file starts again."""
        drops = np.arange(start, stop) % len(self.positions)
        return self.positions[drops], None if self.groups is None else self.groups[drops]


def read_positions(path: Path, decimal: str | None = None) -> Deployment:
    """Read columns x, y, z or range, azimuth, elevation, and optionally drop, user and group.

    Drops, users and groups are ordered by number if their names are all whole numbers, and
    otherwise as they first appear.

    Raises:
        ValueError: With the file, line and cause, for anything wrong or ambiguous.
    """
    table = read_table(path, _COLUMNS, [_CARTESIAN, _SPHERICAL])
    positions = _positions(table, decimal)
    rows = _arrange(table)
    if "group" not in table.cells:
        return Deployment(positions[rows], None)
    groups = [np.unique(drop, return_inverse=True)[1] for drop in _ranks(table, "group")[rows]]
    return Deployment(positions[rows], np.array(groups, dtype=np.int32))


def _positions(table: Table, decimal: str | None) -> np.ndarray:
    """Return the position `[rows, 3]` of every row."""
    forms = [names for names in (_CARTESIAN, _SPHERICAL) if set(names) <= set(table.cells)]
    kinds = {name: str(_COLUMNS[name].kind) for names in forms for name in names}
    values = table.numbers(kinds, decimal)
    found = [
        np.stack([values[name] for name in names], axis=-1)
        if names == _CARTESIAN
        else _from_spherical(table, *(values[name] for name in names))
        for names in forms
    ]
    distance = np.linalg.norm(found[0], axis=-1)
    _refuse(table, distance == 0, "a user cannot be at the centre of the array")
    _refuse(
        table,
        np.linalg.norm(found[0] - found[-1], axis=-1) > 0.02 * distance,
        "x, y, z and range, azimuth, elevation are different places; keep one set of columns",
    )
    return found[0]


def _from_spherical(
    table: Table, distance: np.ndarray, azimuth: np.ndarray, elevation: np.ndarray
) -> np.ndarray:
    for name, wrong, limit in (
        ("range", distance <= 0, "above 0"),
        ("azimuth", abs(azimuth) > 360.001, "within ±360 degrees"),
        ("elevation", abs(elevation) > 90.001, "within ±90 degrees of the horizon"),
    ):
        _refuse(table, wrong, f"{name} must be {limit}, got {table.cells[name][wrong.argmax()]}")
    has_unit = table.units["azimuth"] or not table.cells["azimuth"][0][-1].isdigit()
    if not has_unit and 0 < abs(azimuth).max() <= np.pi and abs(elevation).max() <= np.pi / 2:
        doubt(
            f"{table.path}: the angles are read as degrees but are small enough for radians; "
            "put (deg) or (rad) in the header"
        )
    azimuth, elevation = np.radians(azimuth), np.radians(elevation)
    ground = distance * np.cos(elevation)
    return np.stack(
        [ground * np.cos(azimuth), ground * np.sin(azimuth), distance * np.sin(elevation)], axis=-1
    )


def _refuse(table: Table, wrong: np.ndarray, cause: str) -> None:
    if wrong.any():
        raise table.error(int(wrong.argmax()), cause)


def _ranks(table: Table, column: str) -> np.ndarray:
    """Number the names in a column from 0; "A" and "a" are one name, as are "1" and "1.0"."""
    names = {cell: _name(cell) for cell in dict.fromkeys(table.cells[column])}
    order = list(dict.fromkeys(names.values()))
    if all(isinstance(name, int) for name in order):
        order.sort()
    for cell, name in names.items():
        if name in ("nan", "n/a", "#n/a", "na", "null", "-", "?"):
            row = table.cells[column].index(cell)
            raise table.error(row, f"column {column}: {cell!r} marks a missing value")
    rank = {name: index for index, name in enumerate(order)}
    return np.array([rank[names[cell]] for cell in table.cells[column]])


def _name(cell: str) -> int | str:
    try:
        number = float(cell.replace(",", "."))
        # Not "1,000", which may be a thousand, nor a serial number too long for a float.
        if number.is_integer() and abs(number) < 2**53 and not cell.endswith(",000"):
            return int(number)
    except ValueError:
        pass
    return " ".join(unicodedata.normalize("NFC", cell).casefold().split()).rstrip(".")


def _arrange(table: Table) -> np.ndarray:
    """Return the row `[drops, users]` of every user of every drop."""
    count = len(table.lines)
    drops = _ranks(table, "drop") if "drop" in table.cells else np.zeros(count, dtype=int)
    users = _ranks(table, "user") if "user" in table.cells else np.arange(count)
    order = np.lexsort((users, drops))

    repeated = (np.diff(drops[order]) == 0) & (np.diff(users[order]) == 0)
    if repeated.any():
        first, second = order[repeated.argmax() :][:2]
        hint = "" if "drop" in table.cells else "; several drops need a drop column"
        raise table.error(
            second,
            f"duplicate user {table.cells['user'][second]!r}, "
            f"first given on line {table.lines[first]}{hint}",
        )

    sizes = np.bincount(drops)
    usual = np.sort(sizes)[len(sizes) // 2]
    if (odd := sizes[drops] != usual).any():
        row = int(odd.argmax())
        raise table.error(
            row,
            f"drop {table.cells['drop'][row]!r} has {sizes[drops[row]]} users and another has "
            f"{usual}; all drops need the same number",
        )
    appearances = np.bincount(users)[users]
    if appearances.max() == len(sizes) > appearances.min():
        row = int(appearances.argmin())
        cause = f"user {table.cells['user'][row]!r} is not in every drop; is the name mistyped?"
        doubt(str(table.error(row, cause)))
    return order.reshape(len(sizes), -1)
