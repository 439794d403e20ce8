"""Whether users stand where an array could serve them. A wrong frame shows here. Plain NumPy."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from xlsim.geometry.base import AntennaArray

BEYOND_ANY_CELL = 1e5  # metres
_FAR_FOR_SPREAD = 10  # users this many times farther than their spread look like a wrong origin
_IN_THE_PLANE = 1e-6  # the angle, in radians, by which rounding may put a user behind a panel
_SAME_MAST = 2.0  # metres over the ground, within which arrays hang on one mast

_is_in_network = ContextVar("is_in_network", default=False)


@contextmanager
def in_network(has_other_cells: bool = True) -> Iterator[None]:
    """Within this, users behind a panel are no mistake: they are those of other cells."""
    token = _is_in_network.set(has_other_cells)
    try:
        yield
    finally:
        _is_in_network.reset(token)


def on_one_mast(array: AntennaArray, other: AntennaArray) -> bool:
    """Whether two arrays are sectors of one site."""
    return math.dist(array.position[:2], other.position[:2]) < _SAME_MAST


def misplacement(array: AntennaArray, positions: np.ndarray) -> str | None:
    """A warning if ``positions`` [..., 3] seem to be in a wrong frame or unit, else None.

    Its text names no position, so that Python shows it only once.
    """
    local = array.to_local(positions).reshape(-1, 3).T
    x, y, z = local
    distance = np.sqrt(x * x + y * y + z * z)
    spread = np.ptp(local, axis=1).max()
    where = f"the array stands at {_point(array.position)}"
    # Users that are far but spread out are meant so, as in a test of the plane-wave limit.
    if distance.min() > max(BEYOND_ANY_CELL, _FAR_FOR_SPREAD * spread):
        return (
            f"all users are over {BEYOND_ANY_CELL / 1e3:g} km away, beyond any cell: {where}; "
            "give its position in the users' frame, and check their unit"
        )
    is_behind = x < -_IN_THE_PLANE * distance
    if is_behind.any() and array.is_panel and not _is_in_network.get():
        return (
            f"some users are behind the panel: {where} and faces {_point(array.rotation[:, 0])}; "
            "check its position and orientation"
        )
    return None


def _point(vector: np.ndarray) -> str:
    rounded = [round(value, 3) or 0 for value in vector]  # no "-0"
    return "(" + ", ".join(f"{value:.10g}" for value in rounded) + ")"
