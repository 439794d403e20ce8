"""The elements of an array, from a table."""

from pathlib import Path
from typing import Any

import numpy as np

from xlsim.core.files.form import TableForm
from xlsim.core.files.header import Column
from xlsim.core.files.table import read_table

_NORMAL = ("nx", "ny", "nz")
_COLUMNS = {
    **{axis: Column(f"(offset )?{axis}( offset)?", "length", f"d{axis}") for axis in "xyz"},
    **{name: Column(f"n ?{name[1]}|normal {name[1]}", "number") for name in _NORMAL},
    "slant": Column("slant( angle)?", "angle"),
    "element": Column("(element|antenna|port)( ?(id|index|number|no))?|id|index"),
}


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
