"""Users' positions from a table."""

import dataclasses
import re

import numpy as np

from xlsim.core.checks import warn
from xlsim.geometry.base import AntennaArray
from xlsim.geometry.siting import misplacement
from xlsim.io.header import Column
from xlsim.io.table import Table, read_table
from xlsim.study.config.file_keys import PositionFile
from xlsim.study.inputs.rows import arrange, ranks

_NUMBERED = "( ?(id|index|idx|number|no|name|label))?"
_OF_USER = "(pos|position|coord|coordinate|ue|user|rx)"
_COLUMNS = {
    **{
        axis: Column(
            f"(pos |position )?{axis}( pos| position)?",
            "length",
            f"{_OF_USER} ?{axis}|{axis} ?{_OF_USER}|{alias}",
        )
        for axis, alias in zip("xyz", ("east(ing)?", "north(ing)?", "height|altitude"), strict=True)
    },
    "range": Column("range|r|distance", "length"),
    "azimuth": Column("azimuth( angle)?|az", "angle"),
    "elevation": Column("elevation( angle)?|el", "angle"),
    "drop": Column(f"(drop|trial|snapshot){_NUMBERED}"),
    "user": Column(f"(user|ue){_NUMBERED}"),
    "group": Column(f"(group|cluster){_NUMBERED}"),
}
_CARTESIAN: tuple[str, ...] = ("x", "y", "z")
_FLAT = _CARTESIAN[:2]
_SPHERICAL = ("range", "azimuth", "elevation")
_STATION = re.compile(
    r"(bs|bts|[ge]n(ode)?b|tx|ap|trp|ru|array|(base.?)?station|transmitter)[\W_]*\d*", re.IGNORECASE
)


@dataclasses.dataclass(frozen=True)
class Deployment:
    """Positions `[drops, users, 3]` in the site, and groups `[drops, users]` numbered from 0."""

    positions: np.ndarray
    groups: np.ndarray | None

    def take(self, drops: np.ndarray, users: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return some `users` [B, U] of some `drops` [B]. After its last the file starts again."""
        index = (drops % len(self.positions))[:, None], users
        return self.positions[index], None if self.groups is None else self.groups[index]


class PositionTable:
    """The columns x, y, z or range, azimuth, elevation, and optionally drop, user and group.

    Raises:
        ValueError: With the file, line and cause, for anything wrong or ambiguous.
    """

    def __init__(self, given: PositionFile) -> None:
        required = [_CARTESIAN, _SPHERICAL, _FLAT]
        table = read_table(
            given.file, given, _COLUMNS, required[:: 1 if given.height is None else -1]
        )
        self._site, self._local = _coordinates(table, given.height)
        _warn_of_stations(table)
        self._rows, self._groups = arrange(table), None
        if "group" in table.cells:
            each = [np.unique(x, return_inverse=True)[1] for x in ranks(table, "group")[self._rows]]
            self._groups = np.array(each, dtype=np.int32)
        self._lines = dataclasses.replace(table, cells=table.cells[[]], others=table.others[[]])

    def around(self, array: AntennaArray) -> Deployment:
        """Return the users of an array, from which any ranges and angles count."""
        found = [] if self._site is None else [self._site]
        found += [] if self._local is None else [array.to_site(self._local)]
        distance = np.linalg.norm(found[0] - array.position, axis=-1)
        self._lines.refuse(
            distance == 0,
            "a user cannot be at the centre of the array; if this row is the station, remove it",
        )
        self._lines.refuse(
            np.linalg.norm(found[0] - found[-1], axis=-1) > 0.02 * distance,
            "x, y, z and range, azimuth, elevation are different places; keep one set of columns",
        )
        if cause := misplacement(array, found[0]):
            warn(cause)
        return Deployment(found[0][self._rows], self._groups)


def _coordinates(table: Table, height: float | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the place `[rows, 3]` of every row in the site, and in the array's frame."""
    has = {names: set(names) <= set(table.cells) for names in (_CARTESIAN, _SPHERICAL, _FLAT)}
    if has[_CARTESIAN] or has[_SPHERICAL]:
        if height is not None:
            raise ValueError(
                f"{table.path} gives the users' heights, so users.height has no effect"
            )
        forms = [names for names in (_CARTESIAN, _SPHERICAL) if has[names]]
    elif height is None:
        raise ValueError(
            f"{table.path} has x and y but no column z; add one, or give all users' z in the "
            "site's frame as users.height"
        )
    else:
        forms = [_FLAT]
    values = {"z": np.array(height, float)} | table.numbers(
        name for names in forms for name in names
    )
    site = local = None
    if forms != [_SPHERICAL]:
        site = np.stack(np.broadcast_arrays(*(values[name] for name in _CARTESIAN)), axis=-1)
    if _SPHERICAL in forms:
        local = _from_spherical(table, *(values[name] for name in _SPHERICAL))
    return site, local


def _from_spherical(
    table: Table, distance: np.ndarray, azimuth: np.ndarray, elevation: np.ndarray
) -> np.ndarray:
    for name, wrong, limit in (
        ("range", distance <= 0, "above 0"),
        ("azimuth", abs(azimuth) > 360.001, "within ±360 degrees"),
        ("elevation", abs(elevation) > 90.001, "within ±90 degrees of the horizon"),
    ):
        table.refuse(wrong, f"{name} must be {limit}, got {{}}", name)
    bare = [
        abs(angles).max()
        for name, angles in (("azimuth", azimuth), ("elevation", elevation))
        if not table.units[name] and table.cells[name].iloc[0][-1].isdigit()
    ]
    is_stated = len(bare) < 2 and not any("rad" in table.units[x] for x in _SPHERICAL)
    if not is_stated and 0 < max(bare, default=0) <= 2 * np.pi + 0.01:
        warn(
            f"{table.path}: the angles are read as degrees but are small enough for radians; "
            "put (deg) or (rad) in the header"
        )
    azimuth, elevation = np.radians(azimuth), np.radians(elevation)
    ground = distance * np.cos(elevation)
    return np.stack(
        [ground * np.cos(azimuth), ground * np.sin(azimuth), distance * np.sin(elevation)], axis=-1
    )


def _warn_of_stations(table: Table) -> None:
    """Look for a name such as BS in a few rows. In all rows, it says who serves the user."""
    names = [table.cells["user"]] if "user" in table.cells else []
    for column in [*names, *(table.others[place] for place in table.others)]:
        found = column.isin(
            [x for x in column.unique() if x[:1].isalpha() and _STATION.fullmatch(x)]
        )
        if 0 < found.sum() <= len(found) / 2:
            row = int(found.argmax())
            cause = (
                f"the row {column.iloc[row]!r} is taken for a user; if it is the base station, "
                "remove it and give its place as array.position"
            )
            warn(str(table.error(row, cause)))
            return
