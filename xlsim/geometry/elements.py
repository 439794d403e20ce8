"""The elements of an array, and the sites of a network, from a table."""

from pathlib import Path
from typing import Any

import numpy as np

from xlsim.io.form import TableForm
from xlsim.io.header import Column
from xlsim.io.table import read_table

_NORMAL = ("nx", "ny", "nz")
_COLUMNS = {
    **{axis: Column(f"(offset )?{axis}( offset)?", "length", f"d{axis}") for axis in "xyz"},
    **{name: Column(f"n ?{name[1]}|normal {name[1]}", "number") for name in _NORMAL},
    "slant": Column("slant( angle)?", "angle"),
    "element": Column("(element|antenna|port)( ?(id|index|number|no))?|id|index"),
}
_SITE_COLUMNS = {
    "x": Column("x|east(ing)?", "length"),
    "y": Column("y|north(ing)?", "length"),
    "z": Column("z|height", "length"),
    "bearing": Column("bearing", "angle"),
    "downtilt": Column("(down ?)?tilt", "angle"),
    "azimuth": Column("azimuth|heading", "angle"),
    "site": Column("(site|cell|bs|station)( ?(id|index|number|no|name))?|id|name"),
}


def read_sites(path: Path, form: TableForm) -> list[list[float]]:
    """Return the `positions` of `Sites`."""
    table = read_table(path, form, _SITE_COLUMNS, [("x", "y", "z")])
    if "azimuth" in table.kinds:
        raise ValueError(
            f"{path}: an azimuth may count clockwise from north; give a column bearing, which "
            "counts from +x towards +y, and is 90 degrees less such an azimuth"
        )
    if "downtilt" in table.kinds and "bearing" not in table.kinds:
        raise ValueError(f"{path}: a downtilt needs a column bearing too")
    values = table.numbers(name for name in _SITE_COLUMNS if name in table.kinds)
    return np.stack(list(values.values()), axis=-1).tolist()


def read_elements(path: Path, form: TableForm) -> dict[str, Any]:
    """Return the arguments of `Array` that a table gives. Its rows are the elements, in order."""
    table = read_table(path, form, _COLUMNS, [("x", "y", "z"), ("y", "z")])
    values = table.numbers(table.kinds)
    axes = [axis for axis in "xyz" if axis in values]
    found: dict[str, Any] = {
        "offsets": np.stack([values.get(axis, 0 * values["y"]) for axis in "xyz"], axis=-1)
    }
    has_unit = [bool(table.units[x]) or table.cells[x].iloc[0][-1].isalpha() for x in axes]
    if any(has_unit):
        if not all(has_unit):
            raise ValueError(f"{path}: only some of {', '.join(axes)} have a unit; give each one")
        found["unit"] = "m"
    if normal := [values[name] for name in _NORMAL if name in values]:
        if len(normal) < 3:
            raise ValueError(f"{path}: normals need all of the columns {', '.join(_NORMAL)}")
        found["normals"] = np.stack(normal, axis=-1)
    if "slant" in values:
        found["polarization"] = values["slant"]
    return found
