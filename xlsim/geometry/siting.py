"""Whether users stand where an array could serve them. A wrong frame shows here. Plain NumPy."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from xlsim.geometry.base import AntennaArray

BEYOND_ANY_CELL = 1e5  # metres

_is_in_network = ContextVar("is_in_network", default=False)


@contextmanager
def in_network(is_so: bool = True) -> Iterator[None]:
    """Within this, users behind a panel are no mistake: they are those of other cells."""
    token = _is_in_network.set(is_so)
    try:
        yield
    finally:
        _is_in_network.reset(token)


def misplacement(array: AntennaArray, positions: np.ndarray) -> str | None:
    """What is odd of ``positions`` [..., 3]. The words do not depend on them, so they show once."""
    x, y, z = local = np.moveaxis(array.to_local(positions).reshape(-1, 3), -1, 0)
    distance = np.sqrt(x * x + y * y + z * z)
    where = f"the array stands at {_point(array.position)}"
    # Users that are far but spread out are meant so, as in a test of the plane-wave limit.
    if distance.min() > max(BEYOND_ANY_CELL, 10 * np.ptp(local, axis=1).max()):
        return (
            f"all users are over {BEYOND_ANY_CELL / 1e3:g} km away, beyond any cell: {where}; "
            "give its position in the users' frame, and check their unit"
        )
    if (x < -1e-6 * distance).any() and array.is_panel and not _is_in_network.get():
        return (
            f"some users are behind the panel: {where} and faces {_point(array.rotation[:, 0])}; "
            "check its position and orientation"
        )
    return None


def _point(vector: np.ndarray) -> str:
    return f"({', '.join(f'{round(x, 3) + 0:.10g}' for x in vector)})"
