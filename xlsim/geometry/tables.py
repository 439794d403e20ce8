"""What tables of users and of sites share: their coordinates, and doubts about units."""

import numpy as np

from xlsim.core.checks import warn
from xlsim.io.columns import Column
from xlsim.io.table import InputTable

NUMBERED = "( ?(id|index|idx|number|no|name|label))?"  # may follow a heading such as "user"

_COMPASS = {"x": "east(ing)?", "y": "north(ing)?", "z": "height|altitude|alt"}
_FULL_TURN = 2 * np.pi + 0.01
_CITY_IN_DEGREES = 0.05  # of latitude or longitude: about 5 km


def coordinate_columns(owner: str) -> dict[str, Column]:
    """Return the columns x, y and z. With the pattern `owner` "bs", "bs_x" and "x_bs" serve too."""
    owner = f"({owner}|pos|position|coord|coordinate)"
    return {
        axis: Column(
            heading=f"(pos |position )?{axis}( pos| position)?",
            kind="length",
            alias=f"({owner} ?)?({axis}|{word})( ?{owner})?",
        )
        for axis, word in _COMPASS.items()
    }


def warn_of_radians(table: InputTable, angles: dict[str, np.ndarray]) -> None:
    """Warn if the columns of `angles` that have no unit are all small enough for radians."""
    units = {name: table.units_in(name) for name in angles}
    bare = [abs(values).max() for name, values in angles.items() if units[name] == {""}]
    others_in_degrees = any("deg" in found for found in units.values())
    if not others_in_degrees and 0 < max(bare, default=0) <= _FULL_TURN:
        warn(
            f"{table.path}: the angles are read as degrees but are small enough for radians; "
            "put (deg) or (rad) in the header"
        )


def warn_of_latitudes(table: InputTable, values: dict[str, np.ndarray]) -> None:
    """Warn of x and y without a unit that vary only in their decimals, as those of a map do."""
    for axis in "xy":
        is_like_degrees = 1 < abs(values[axis]).max() <= 180
        if not (is_like_degrees and 0 < np.ptp(values[axis]) < _CITY_IN_DEGREES):
            return
        if table.units_in(axis) != {""}:
            return
    warn(
        f"{table.path}: x and y are read as metres, but look like longitude and latitude; "
        "project them, to UTM for example, or put (m) in the header"
    )
