"""The elements of an array, from a table."""

from pathlib import Path
from typing import Any

import numpy as np

from xlsim.core.checks import warn
from xlsim.core.quantities import WAVELENGTHS
from xlsim.geometry.tables import NUMBERED
from xlsim.io.columns import Column, TableSchema
from xlsim.io.form import TableForm
from xlsim.io.ordering import serial_numbers
from xlsim.io.table import InputTable
from xlsim.io.table_file import read_table

_NORMAL = ("nx", "ny", "nz")
_OWNER = "(element|antenna|ant|pos|position)"
_SCHEMA = TableSchema(
    columns={
        **{
            axis: Column(
                heading=f"(offset )?{axis}( offset)?",
                kind="element offset",
                alias=f"d{axis}|{_OWNER} ?{axis}|{axis} ?{_OWNER}",
            )
            for axis in "xyz"
        },
        **{f"n{axis}": Column(f"n ?{axis}|normal {axis}", "number") for axis in "xyz"},
        "slant": Column("slant( angle)?", "angle"),
        "element": Column(f"(element|antenna){NUMBERED}", alias=f"port{NUMBERED}|id|index|no"),
    },
    required=[("x", "y", "z"), ("y", "z")],
)


def read_elements(path: Path, form: TableForm, unit: str | None = None) -> dict[str, Any]:
    """Return the arguments of `Array` that a table gives.

    Args:
        unit: That of the offsets, if the caller names one. The file may state the same.
    """
    table = read_table(path, form, _SCHEMA)
    axes = [axis for axis in "xyz" if axis in table.kinds]
    if unit and all(table.units[axis] == unit for axis in axes):
        table.units |= dict.fromkeys(axes, "")  # the array converts them
    order = _element_order(table)
    values = {name: column[order] for name, column in table.numbers(table.kinds).items()}

    values.setdefault("x", np.zeros(len(order)))
    arguments: dict[str, Any] = {"offsets": np.stack([values[axis] for axis in "xyz"], axis=-1)}
    if offset_unit := _offset_unit(table, axes):
        arguments["unit"] = offset_unit
    if normal := [values[name] for name in _NORMAL if name in values]:
        if len(normal) < len(_NORMAL):
            raise ValueError(f"{path}: normals need all of the columns {', '.join(_NORMAL)}")
        arguments["normals"] = np.stack(normal, axis=-1)
    if "slant" in values:
        arguments["polarization"] = values["slant"]
    return arguments


def _offset_unit(table: InputTable, axes: list[str]) -> str | None:
    """Return the unit of the offsets as they are read: metres, wavelengths, or None if unstated."""
    by_axis = [table.units_in(axis) for axis in axes]
    if all(units == {""} for units in by_axis):
        return None
    if {""} in by_axis:
        raise ValueError(f"{table.path}: only some of {', '.join(axes)} have a unit; give each one")
    units = set().union(*by_axis)
    if WAVELENGTHS not in units:
        return "m"
    if units - {WAVELENGTHS, ""}:
        raise ValueError(f"{table.path}: give all of {', '.join(axes)} in wavelengths, or none")
    return WAVELENGTHS


def _element_order(table: InputTable) -> np.ndarray:
    """Return the rows in the order of their numbers, which may count from 0 or 1, if they have."""
    as_listed = np.arange(len(table.cells))
    numbers = serial_numbers(table, "element")
    if numbers is None:
        return as_listed
    order = np.argsort(numbers, kind="stable")
    steps = np.diff(numbers[order])
    if (steps == 0).any():
        if "slant" not in table.kinds:  # else the two ports of a place may share its number
            row = order[np.argmin(steps) + 1]
            warn(
                f"{table.locate(row)}: element {numbers[row]} is listed twice, so the numbers are "
                "ignored and the elements are in the order of the rows"
            )
        return as_listed
    if (steps > 1).any():
        row = order[np.argmax(steps > 1)]
        warn(
            f"{table.locate(row)}: there is no element {numbers[row] + 1}; the {len(order)} that "
            "are listed follow each other in the order of their numbers"
        )
    return order
