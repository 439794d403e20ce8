"""An element's pattern, from a table with a row for each direction."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from xlsim.io.columns import Column, TableSchema
from xlsim.io.form import TableForm
from xlsim.io.table_file import read_table

_DECIMALS = 6  # of a degree, to which the angles of one row or column agree
_SCHEMA = TableSchema(
    columns={
        "azimuth": Column("azimuth( angle)?", "angle", alias="az|phi"),
        "elevation": Column("elevation( angle)?", "angle", alias="el"),
        "zenith": Column("zenith( angle)?", "angle"),
        "gain": Column("(realized |realised |total )?gain", "antenna gain", alias="dbi"),
    },
    required=[("azimuth", "elevation", "gain"), ("azimuth", "zenith", "gain")],
)


class GainGrid(NamedTuple):
    """The arguments of `ElementPattern`. A point that the table lacks is NaN."""

    azimuths: np.ndarray
    elevations: np.ndarray
    gain_dbi: np.ndarray


def read_pattern(path: Path, form: TableForm) -> GainGrid:
    """Sort the rows of a table into a grid."""
    table = read_table(path, form, _SCHEMA)
    values = table.numbers(table.kinds)
    if "elevation" not in values:
        zenith = values["zenith"]
        table.refuse(
            zenith < 0, "a zenith angle is at least 0, got {}; is it an elevation?", "zenith"
        )
        if zenith.max() < 2 * np.pi:
            raise ValueError(f"{path}: the zenith angles look like radians; write 'zenith (rad)'")
        values["elevation"] = 90 - zenith
    azimuths, columns = np.unique(values["azimuth"].round(_DECIMALS), return_inverse=True)
    elevations, rows = np.unique(values["elevation"].round(_DECIMALS), return_inverse=True)
    if len(azimuths) * len(elevations) > 2 * len(rows):
        raise ValueError(
            f"{path}: its {len(rows)} rows are no full grid of its {len(azimuths)} azimuths and "
            f"{len(elevations)} elevations; ElementPattern.from_cuts joins two cuts"
        )
    gain = np.full((len(elevations), len(azimuths)), np.nan)
    gain[rows, columns] = values["gain"]
    table.refuse(
        gain[rows, columns] != values["gain"], "a later row gives this direction another gain"
    )
    return GainGrid(azimuths, elevations, gain)
