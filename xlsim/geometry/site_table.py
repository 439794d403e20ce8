"""The sites of a network, from a table."""

from pathlib import Path

import numpy as np

from xlsim.geometry.tables import NUMBERED, coordinate_columns, warn_of_latitudes, warn_of_radians
from xlsim.io.columns import Column, TableSchema
from xlsim.io.form import TableForm
from xlsim.io.ordering import serial_numbers
from xlsim.io.table_file import read_table

_OWNER = "site|bs|station|cell|tx|gnb|antenna|mast"
_SCHEMA = TableSchema(
    columns={
        **coordinate_columns(_OWNER),
        "z": Column("z|height", "length", coordinate_columns(_OWNER)["z"].alias),
        "bearing": Column("bearing", "angle", f"({_OWNER}) ?bearing"),
        "downtilt": Column("(down ?)?tilt", "angle", f"({_OWNER}|mech|mechanical) (down ?)?tilt"),
        "azimuth": Column("azimuth|heading", "angle", f"az|({_OWNER}) ?azimuth"),
        "site": Column(f"(site|bs|station){NUMBERED}", alias=f"cell{NUMBERED}|id|name"),
    },
    required=[("x", "y", "z")],
)


def read_sites(path: Path, form: TableForm) -> list[list[float | None]]:
    """Return the `positions` of `Sites`: in the order of their numbers, if each has its own."""
    table = read_table(path, form, _SCHEMA)
    if "azimuth" in table.kinds:
        raise ValueError(
            f"{path}: an azimuth may count clockwise from north; give a column bearing, which "
            "counts from +x towards +y, and is 90 degrees less such an azimuth"
        )
    values = table.numbers(table.kinds)
    warn_of_latitudes(table, values)
    angles = {name: values[name] for name, kind in table.kinds.items() if kind == "angle"}
    if any((column % 1).any() for column in angles.values()):  # a tilt of 6 is one in degrees
        warn_of_radians(table, angles)

    if "downtilt" in values:
        values.setdefault("bearing", np.full(len(table.cells), None))  # the array's own
    names = [name for name in ("x", "y", "z", "bearing", "downtilt") if name in values]
    rows = np.stack([values[name] for name in names], axis=-1)
    numbers = serial_numbers(table, "site")
    if numbers is not None and len(set(numbers)) == len(numbers):
        rows = rows[np.argsort(numbers)]
    return rows.tolist()
