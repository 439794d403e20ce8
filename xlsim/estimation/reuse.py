"""Pilot reuse: sort the cells of a network into groups whose members lie far apart. Plain NumPy.

This is a graph colouring. It goes by the cells' poses, so the order of the cells does not matter.
"""

import functools

import numpy as np

from xlsim.estimation.attachment import Attachment

_SAME_SITE = 3.0  # metres: arrays that are closer, seen from above, hang on one mast
_LONE_SITE_DISTANCE = 100.0  # metres: stands in for the distance of sites if there is only one
_CELL_RADIUS = 1 / 3  # of the distance between sites, as on a grid with three sectors a site
_NEIGHBOUR = 1.05  # a cell's neighbours are within this factor of the distance to its nearest
_TRIES_PER_CELL = 20  # after which the search for a colouring gives up
_DECIMALS = 3  # lengths are rounded to millimetres, so that equal ones are equal


def colours(attachment: Attachment, reuse: int) -> np.ndarray:
    """[C]: each cell's group, from 0 to ``reuse - 1``. Neighbours are in different groups."""
    num_cells = len(attachment.arrays)
    if reuse == 1:
        return np.zeros(num_cells, int)
    if reuse > num_cells:
        raise ValueError(f"reuse must be at most the number of cells, {num_cells}, got {reuse}")
    positions = tuple(tuple(array.position) for array in attachment.arrays)
    fronts = tuple(tuple(array.rotation[:, 0]) for array in attachment.arrays)
    shifts = ((0.0, 0.0, 0.0), *map(tuple, attachment.wrap or ()))
    return _colours_of_poses(positions, fronts, shifts, reuse)


@functools.lru_cache(maxsize=16)
def _colours_of_poses(positions: tuple, fronts: tuple, shifts: tuple, reuse: int) -> np.ndarray:
    centres = _cell_centres(np.array(positions), np.array(fronts), np.array(shifts))
    order = np.lexsort(centres.round(_DECIMALS).T)
    distances = _distances(centres[order], np.array(shifts))
    np.fill_diagonal(distances, np.inf)
    is_neighbour = distances <= _NEIGHBOUR * distances.min(axis=1, keepdims=True)
    is_neighbour |= is_neighbour.T

    found = _widest_colouring(is_neighbour, distances, reuse)
    if found is None:
        larger = range(reuse + 1, len(centres) + 1)
        enough = next(x for x in larger if _colouring(is_neighbour, distances, x) is not None)
        raise ValueError(
            f"reuse={reuse} cannot give all neighbours among these {len(centres)} cells different "
            f"pilots; use reuse={enough}, or 1"
        )
    return found[np.argsort(order)]


def _cell_centres(positions: np.ndarray, fronts: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """[C, 3]: the middle of the area that each array serves, which lies in front of it."""
    on_ground = np.array([1.0, 1.0, 0.0])
    gaps = _distances(positions * on_ground, shifts * on_ground)
    site_distance = np.median(np.where(gaps > _SAME_SITE, gaps, np.inf).min(axis=1))
    if np.isinf(site_distance):
        site_distance = _LONE_SITE_DISTANCE
    ahead = fronts * on_ground
    # An array that faces mostly down serves the area below it, and so keeps its short vector.
    ahead /= np.maximum(np.linalg.norm(ahead, axis=1, keepdims=True), 0.5)
    return positions + _CELL_RADIUS * site_distance * ahead


def _distances(points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """[C, C]: from each point to the nearest image of each other, in a network that repeats."""
    legs = points[:, None] - points[None]
    nearest = np.min([np.linalg.norm(legs + shift, axis=-1) for shift in shifts], axis=0)
    return np.minimum(nearest, nearest.T).round(_DECIMALS)


def _widest_colouring(
    is_neighbour: np.ndarray, distances: np.ndarray, count: int
) -> np.ndarray | None:
    """The colouring that keeps cells of one colour farthest apart, by bisecting that distance."""
    best = _any_colouring(is_neighbour, distances, count)
    limits = np.unique(distances[np.isfinite(distances)])
    low, high = 0, len(limits)
    while best is not None and low < high:
        middle = (low + high) // 2
        found = _colouring(is_neighbour | (distances <= limits[middle]), distances, count)
        if found is None:
            high = middle
        else:
            best, low = found, middle + 1
    return best


def _any_colouring(must_differ: np.ndarray, distances: np.ndarray, count: int) -> np.ndarray | None:
    """As ``_colouring``. If that gives up, it starts from one with fewer colours."""
    for fewer in range(count, 1, -1):
        colour = _colouring(must_differ, distances, fewer)
        if colour is not None:
            return colour if fewer == count else _evened_out(colour, must_differ, count)
    return None


def _evened_out(colour: np.ndarray, must_differ: np.ndarray, count: int) -> np.ndarray:
    """Move cells from common colours to rare ones, for as long as any may move."""
    colour = colour.copy()
    while True:
        sizes = np.bincount(colour, minlength=count)
        is_barred = np.stack([must_differ[:, colour == x].any(axis=1) for x in range(count)], 1)
        surplus = np.where(is_barred, 0, sizes[colour, None] - sizes)  # [C, colours]
        if surplus.max() < 2:
            return colour
        cell, rarer = np.unravel_index(surplus.argmax(), surplus.shape)
        colour[cell] = rarer


def _colouring(must_differ: np.ndarray, distances: np.ndarray, count: int) -> np.ndarray | None:
    """[C]: one of ``count`` colours for each cell, or None if the search finds no way.

    The cell with the fewest colours left comes next. At a dead end the search goes back to the
    latest cell that had another choice.
    """
    colour = np.full(len(distances), -1)
    choices: list[tuple[int, list[int]]] = []  # each coloured cell, with its untried colours
    for _ in range(_TRIES_PER_CELL * len(colour)):
        choices.append(_next_choice(colour, must_differ, distances, count))
        while choices and not choices[-1][1]:
            dead_end, _ = choices.pop()
            colour[dead_end] = -1
        if not choices:
            return None
        cell, untried = choices[-1]
        colour[cell] = untried.pop(0)
        if (colour >= 0).all():
            return colour
    return None


def _next_choice(
    colour: np.ndarray, must_differ: np.ndarray, distances: np.ndarray, count: int
) -> tuple[int, list[int]]:
    """The cell to colour next, and its possible colours: first that whose cells are farthest."""
    # Colours that no cell has yet are all alike, so only the first of them is tried.
    palette = range(min(colour.max() + 2, count))
    is_barred = np.stack([must_differ[:, colour == x].any(axis=1) for x in palette], axis=1)
    cell = int(np.argmax(np.where(colour < 0, is_barred.sum(axis=1), -1)))
    possible = [x for x in palette if not is_barred[cell, x]]
    return cell, sorted(possible, key=lambda x: -distances[cell, colour == x].min(initial=np.inf))
