"""The Release 19 channel beside Sionna's far-field UMi, for 20 users of a sector at 7 GHz."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import xlsim
from xlsim.core import ops, sionna

BATCH = 2


def call(who: str, columns: int, rows: int) -> Callable[[], Any]:
    """New drops on a dual-polarised panel, from the positions to the coefficients."""
    array = xlsim.URA(columns, rows, 7e9, position=(0, 0, 10), polarization="cross")
    positions, _ = xlsim.SectorUsers()(BATCH)
    if who == "xlsim":
        return partial(xlsim.TR38901Channel(array), positions)
    models = sionna.load("the benchmark").channel.tr38901
    panel = models.PanelArray(rows, columns, "dual", "cross", "38.901", 7e9)
    handset = models.PanelArray(1, 1, "single", "V", "omni", 7e9)
    model = models.UMi(7e9, "low", handset, panel, "downlink")
    mast, indoor = ops.convert([[array.position]] * BATCH, "float32"), np.zeros((BATCH, 20), bool)

    def drops(users: Any) -> Any:
        model.set_topology(users, mast, 0 * users, 0 * mast, 0 * users, ops.convert(indoor))
        return model(1, 1.0)

    return partial(ops.graph(drops), ops.cast(positions, "float32"))
