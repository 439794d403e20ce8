"""Which elements to measure, if not all. This is plain NumPy.

A dense patch shows a wave's direction without ambiguity. Far elements then give its precision.
"""

import math
from typing import Any

import numpy as np

from xlsim.geometry.array import URA
from xlsim.geometry.base import AntennaArray

_PATCH = 36  # places
_SIDES = 4  # patches on an array whose elements face different ways


def choose_elements(array: AntennaArray, elements: Any) -> np.ndarray:
    """The ascending indices that a count, a list or None stands for."""
    total, ports = array.num_elements, array.num_polarizations
    if elements is None:
        return np.arange(total)
    if not isinstance(elements, int):
        if max(elements) >= total:
            raise ValueError(f"elements must be below the array's {total}, got {max(elements)}")
        return np.array(elements)
    if elements > total:
        raise ValueError(f"elements must be at most the array's {total}, got {elements}")
    count = math.ceil(elements / ports)
    first = _cross(array, count) if isinstance(array, URA) else _patches(array, count)
    places = spread(array.places, first, count)
    return np.sort(np.add.outer(places, array.num_places * np.arange(ports)).ravel()[:elements])


def spread(points: np.ndarray, chosen: Any, count: int) -> np.ndarray:
    """Go on from some points to ``count``, each far from those before, but on no lattice."""
    chosen = list(dict.fromkeys(chosen))[:count]
    # Irregular weights, since a regular pattern would have grating lobes.
    weights = 1 + 3 * np.random.PCG64(0).random_raw(len(points)) / 2**64
    gaps = np.full(len(points), np.inf)
    for step in range(count):
        if step == len(chosen):
            chosen.append(int(np.argmax(np.where(gaps < 0, -1, gaps * weights))))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[step]], axis=1))
        gaps[chosen[step]] = -1
    return np.array(chosen)


def _cross(array: URA, count: int) -> list[int]:
    """A central block, the corners, and the central row and column.

    Those two show where a user's view of the array ends.
    """
    rows, columns = np.divmod(np.arange(array.num_places), array.num_horizontal)
    up, across = rows - array.num_vertical // 2, columns - array.num_horizontal // 2
    order = np.lexsort((np.hypot(up, across), np.maximum(abs(up + 0.1), abs(across + 0.1))))
    block = order[: min(max(math.isqrt(count // 4), 3) ** 2, _PATCH, count)]
    inward = [np.minimum(x, x.max() - x) for x in (rows, columns)]
    corners = np.argsort(np.hypot(*inward), kind="stable")[: min(count // 12, 12)]
    taken = list(dict.fromkeys([*block, *corners]))[:count]
    arms = np.setdiff1d(np.flatnonzero((up == 0) | (across == 0)), taken)
    if len(arms) > (left := count - len(taken)):  # the gaps widen outward
        arms = arms[np.argsort(np.hypot(up, across)[arms], kind="stable")]
        skipped = np.linspace(0, 1, left) ** 1.5 * (len(arms) - left)
        arms = arms[np.arange(left) + skipped.astype(int)]
    return [*taken, *arms]


def _patches(array: AntennaArray, count: int) -> list[int]:
    places, sides = array.places, 1 if array.element_axes.ndim == 2 else _SIDES
    first = int(np.linalg.norm(places - places.mean(axis=0), axis=1).argmin())
    centres = [first]
    if sides > 1:  # at its height, and facing ways that are far apart
        level = np.flatnonzero(abs(places[:, 2] - places[first, 2]) <= array.wavelength / 4)
        fronts = array.element_axes[level, :, 0]
        centres = list(level[spread(fronts, [0], min(sides, len(level)))])
    size = min(_PATCH, max(count // (sides + 2), min(count, 9)))
    gaps = np.linalg.norm(places - places[centres, None], axis=-1)
    return np.argsort(gaps, axis=1, kind="stable")[:, :size].ravel().tolist()
