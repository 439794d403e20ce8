"""Users' positions, from a table."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from xlsim.core.checks import warn
from xlsim.geometry.base import AntennaArray
from xlsim.geometry.siting import misplacement
from xlsim.geometry.tables import NUMBERED, coordinate_columns, warn_of_latitudes, warn_of_radians
from xlsim.io.columns import Column, TableSchema
from xlsim.io.form import TableForm
from xlsim.io.ordering import label_numbers, rows_by_drop_and_user
from xlsim.io.table import InputTable
from xlsim.io.table_file import read_table

_COLUMNS = {
    **coordinate_columns("ue|user|rx"),
    "range": Column("range|r|distance", "length"),
    "azimuth": Column("azimuth( angle)?|az", "angle"),
    "elevation": Column("elevation( angle)?|el", "angle"),
    "drop": Column(f"(drop|trial|snapshot){NUMBERED}"),
    "user": Column(f"(user|ue){NUMBERED}"),
    "group": Column(f"(group|cluster){NUMBERED}"),
}
_CARTESIAN: tuple[str, ...] = ("x", "y", "z")
_FLAT: tuple[str, ...] = ("x", "y")
_SPHERICAL: tuple[str, ...] = ("range", "azimuth", "elevation")
_STATION = re.compile(
    r"(bs|bts|[ge]n(ode)?b|tx|ap|trp|ru|array|(base.?)?station|transmitter)[\W_]*\d*", re.IGNORECASE
)
_SAME_PLACE = 0.02  # of the range: how far a row's two kinds of coordinates may differ


@dataclasses.dataclass(frozen=True)
class Deployment:
    """Positions `[drops, users, 3]` in the site, and groups `[drops, users]` numbered from 0."""

    positions: np.ndarray
    groups: np.ndarray | None

    def take(self, drops: np.ndarray, users: np.ndarray) -> "Deployment":
        """Return some `users` [B, U] of some `drops` [B]. After its last the file starts again."""
        index = (drops % len(self.positions))[:, None], users
        groups = None if self.groups is None else self.groups[index]
        return Deployment(self.positions[index], groups)


class PositionTable:
    """The columns x, y, z or range, azimuth, elevation, and optionally drop, user and group.

    Args:
        height: Every user's z, for a table of x and y.

    Raises:
        ValueError: With the file, line and cause, for anything wrong or ambiguous.
    """

    def __init__(self, path: Path, form: TableForm, height: float | None = None) -> None:
        # The first set is the one that a stored array is taken to hold.
        required = [_CARTESIAN, _SPHERICAL, _FLAT] if height is None else [_FLAT, _SPHERICAL]
        table = read_table(path, form, TableSchema(_COLUMNS, required))
        values = table.numbers(_coordinate_names(table, height))
        # Each row's place [rows, 3] in the site's frame, and in the array's. A table may give both.
        self._in_site = _from_cartesian(table, values, height) if "x" in values else None
        self._in_array = _from_spherical(table, values) if "range" in values else None
        _warn_of_stations(table)
        self._rows = rows_by_drop_and_user(table)
        self._groups = _groups(table, self._rows) if "group" in table.cells else None
        self._table = table.without_cells()

    def around(self, array: AntennaArray) -> Deployment:
        """Return the users of an array, from which any ranges and angles count."""
        from_angles = None if self._in_array is None else array.to_site(self._in_array)
        places = from_angles if self._in_site is None else self._in_site
        assert places is not None
        distance = np.linalg.norm(places - array.position, axis=-1)
        self._table.refuse(
            distance == 0,
            "a user cannot be at the centre of the array; if this row is the station, remove it",
        )
        if from_angles is not None:
            self._table.refuse(
                np.linalg.norm(places - from_angles, axis=-1) > _SAME_PLACE * distance,
                "x, y, z and range, azimuth, elevation are different places; "
                "keep one set of columns",
            )
        if cause := misplacement(array, places):
            warn(cause)
        return Deployment(places[self._rows], self._groups)


def _coordinate_names(table: InputTable, height: float | None) -> list[str]:
    """Return the columns that give the places: each whole set that the table has, or x and y."""
    whole_sets = [names for names in (_CARTESIAN, _SPHERICAL) if set(names) <= set(table.cells)]
    if whole_sets and height is not None:
        raise ValueError(f"{table.path} gives the users' heights, so users.height has no effect")
    if not whole_sets and height is None:
        raise ValueError(
            f"{table.path} has x and y but no column z; add one, or give all users' z in the "
            "site's frame as users.height"
        )
    return [name for names in whole_sets or [_FLAT] for name in names]


def _from_cartesian(
    table: InputTable, values: dict[str, np.ndarray], height: float | None
) -> np.ndarray:
    warn_of_latitudes(table, values)
    heights = values["z"] if height is None else np.full(len(table.cells), float(height))
    return np.stack([values["x"], values["y"], heights], axis=-1)


def _from_spherical(table: InputTable, values: dict[str, np.ndarray]) -> np.ndarray:
    distance, azimuth, elevation = (values[name] for name in _SPHERICAL)
    for name, is_wrong, limit in (
        ("range", distance <= 0, "above 0"),
        ("azimuth", abs(azimuth) > 360.001, "within ±360 degrees"),
        ("elevation", abs(elevation) > 90.001, "within ±90 degrees of the horizon"),
    ):
        table.refuse(is_wrong, f"{name} must be {limit}, got {{}}", name)
    warn_of_radians(table, {"azimuth": azimuth, "elevation": elevation})
    azimuth, elevation = np.radians(azimuth), np.radians(elevation)
    ground = distance * np.cos(elevation)
    return np.stack(
        [ground * np.cos(azimuth), ground * np.sin(azimuth), distance * np.sin(elevation)], axis=-1
    )


def _groups(table: InputTable, rows: np.ndarray) -> np.ndarray:
    """Return the groups `[drops, users]`, numbered without gaps in each drop."""
    by_drop = label_numbers(table, "group")[rows]
    return np.array([np.unique(drop, return_inverse=True)[1] for drop in by_drop], dtype=np.int32)


def _warn_of_stations(table: InputTable) -> None:
    """Look for a name such as BS in a few rows. In all rows, it says who serves the user."""
    columns = [table.cells["user"]] if "user" in table.cells else []
    columns += [table.others[place] for place in table.others]
    for column in columns:
        stations = [x for x in column.unique() if x[:1].isalpha() and _STATION.fullmatch(x)]
        is_station = column.isin(stations)
        if 0 < is_station.sum() <= len(column) / 2:
            row = int(is_station.argmax())
            warn(
                f"{table.locate(row)}: the row {column.iloc[row]!r} is taken for a user; if it is "
                "the base station, remove it and give its place as array.position"
            )
            return
