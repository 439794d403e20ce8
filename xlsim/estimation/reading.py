"""Which elements to measure, if not all. This is plain NumPy.

A dense patch shows a wave's direction without ambiguity. Far elements then give its precision.
A place is where an element stands; a dual-polarised one has two entries of the channel there.
"""

import math
from typing import Any

import numpy as np

from xlsim.geometry.array import URA
from xlsim.geometry.base import AntennaArray

_SMALLEST_PATCH, _LARGEST_PATCH = 9, 36  # places
_SIDES = 4  # patches on an array whose elements face different ways
_PLACES_PER_CORNER_PLACE, _MOST_CORNER_PLACES = 12, 12


def choose_elements(array: AntennaArray, elements: Any) -> np.ndarray:
    """The ascending indices that a count, a list or None stands for."""
    total = array.num_elements
    if elements is None:
        return np.arange(total)
    if not isinstance(elements, int):
        if max(elements) >= total:
            raise ValueError(f"elements must be below the array's {total}, got {max(elements)}")
        return np.array(elements)
    if elements > total:
        raise ValueError(f"elements must be at most the array's {total}, got {elements}")
    count = math.ceil(elements / array.num_polarizations)
    first = _cross(array, count) if isinstance(array, URA) else _patches(array, count)
    places = spread(array.places, first, count)
    by_place = places[:, None] + array.num_places * np.arange(array.num_polarizations)
    return np.sort(by_place.ravel()[:elements])


def spread(points: np.ndarray, chosen: Any, count: int) -> np.ndarray:
    """Go on from some ``chosen`` points to ``count``, each far from those before it."""
    chosen = _without_repeats(chosen)[:count]
    # Irregular weights from 1 to 4, since a regular pattern would have grating lobes.
    weights = 1 + 3 * np.random.PCG64(0).random_raw(len(points)) / 2**64
    is_taken = np.zeros(len(points), bool)
    gaps = np.full(len(points), np.inf)  # from each point to the nearest that is taken
    for step in range(count):
        if step == len(chosen):
            chosen.append(int(np.argmax(np.where(is_taken, -1, gaps * weights))))
        is_taken[chosen[step]] = True
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[step]], axis=1))
    return np.array(chosen)


def _without_repeats(indices: Any) -> list[int]:
    return list(dict.fromkeys(indices))


def _cross(array: URA, count: int) -> list[int]:
    """A central block, the corners, and the central row and column.

    That row and column show where a user's view of the array ends.
    """
    rows, columns = np.divmod(np.arange(array.num_places), array.num_columns)
    up = rows - array.num_rows // 2
    across = columns - array.num_columns // 2
    from_centre = np.hypot(up, across)

    # Growing squares. The shift by 0.1 decides on which two sides an even one grows.
    square = np.maximum(abs(up + 0.1), abs(across + 0.1))
    block_size = max(math.isqrt(count // 4) ** 2, _SMALLEST_PATCH)  # about a quarter of all
    block = np.lexsort((from_centre, square))[: min(block_size, _LARGEST_PATCH, count)]

    from_corner = np.hypot(
        np.minimum(rows, rows.max() - rows), np.minimum(columns, columns.max() - columns)
    )
    num_corners = min(count // _PLACES_PER_CORNER_PLACE, _MOST_CORNER_PLACES)
    corners = np.argsort(from_corner, kind="stable")[:num_corners]
    taken = _without_repeats([*block, *corners])[:count]

    arms = np.setdiff1d(np.flatnonzero((up == 0) | (across == 0)), taken)
    left = count - len(taken)
    if len(arms) > left:
        arms = _thinned(arms[np.argsort(from_centre[arms], kind="stable")], left)
    return [*taken, *arms]


def _thinned(outward: np.ndarray, count: int) -> np.ndarray:
    """``count`` of some places that are sorted from the centre out, with gaps that widen."""
    skipped = np.linspace(0, 1, count) ** 1.5 * (len(outward) - count)
    return outward[np.arange(count) + skipped.astype(int)]


def _patches(array: AntennaArray, count: int) -> list[int]:
    """The places nearest to the centre, or to one centre on each side of a curved array."""
    places = array.places
    middle = int(np.linalg.norm(places - places.mean(axis=0), axis=1).argmin())
    centres, num_sides = [middle], 1
    if array.element_axes.ndim == 3:  # at the middle's height, and facing ways that are far apart
        num_sides = _SIDES
        level = np.flatnonzero(abs(places[:, 2] - places[middle, 2]) <= array.wavelength / 4)
        fronts = array.element_axes[level, :, 0]
        centres = list(level[spread(fronts, [0], min(num_sides, len(level)))])
    fair_share = count // (num_sides + 2)  # two shares are left to spread over the array
    size = min(_LARGEST_PATCH, max(fair_share, min(count, _SMALLEST_PATCH)))
    distances = np.linalg.norm(places - places[centres, None], axis=-1)
    return np.argsort(distances, axis=1, kind="stable")[:, :size].ravel().tolist()
