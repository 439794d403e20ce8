"""Whether a given channel agrees with the positions that came with it. This is plain NumPy."""

import itertools

import numpy as np

from xlsim.core.settings import Stated
from xlsim.geometry.array import URA

ORDERS = ("xlsim", "vertical_first", "sionna")
_MIRRORS = list(itertools.product((1, -1), repeat=2))


def to_our_order(h: np.ndarray, array: URA, order: str | None) -> np.ndarray:
    """Sort the last axis of ``h``, which counts the elements in one of the ``ORDERS``."""
    if order == "sionna":
        return array.from_sionna(h)
    if order == "vertical_first":
        columns = h.reshape(*h.shape[:-1], array.num_horizontal, array.num_vertical)
        return columns.swapaxes(-1, -2).reshape(h.shape)
    return h


def contradiction(
    h: np.ndarray, positions: np.ndarray, array: URA, order: str | None
) -> str | None:
    """Say how channels [N, M] were probably misread, if they do not point at ``positions`` [N, 3].

    Multipath makes every reading fit badly, and is no fault. A mistake shows where another reading
    fits most users clearly better, or where each channel is one clean wave from the wrong place.

    Args:
        order: That from which ``h`` was sorted, or None if the file has two axes of elements.
    """
    lit = abs(h).max(axis=1) > 0
    if not lit.any() or array.num_elements < 8:
        return None
    h, positions = h[lit] / abs(h[lit]).max(axis=1, keepdims=True), positions[lit]
    stored = h[:, np.argsort(to_our_order(np.arange(array.num_elements), array, order))]
    shapes = dict.fromkeys(
        [(array.num_horizontal, array.num_vertical), (array.num_vertical, array.num_horizontal)]
    )
    fits, spacing = {}, tuple(map(Stated, array.element_spacing))
    for (columns, rows), (mirror_y, mirror_z) in itertools.product(shapes, _MIRRORS):
        other = URA(columns, rows, Stated(array.carrier_frequency), spacing)
        offsets = (positions * [1, mirror_y, mirror_z])[:, None] - other.positions
        wave = np.exp(-2j * np.pi * np.linalg.norm(offsets, axis=-1) / array.wavelength)
        for new_order, conjugate in itertools.product(ORDERS if order else [None], (False, True)):
            read = to_our_order(stored.conj() if conjugate else stored, other, new_order)
            cures = (
                f"antenna_order: {new_order}" * (new_order != order),
                "the opposite of conjugate" * conjugate,
                f"an array of {columns} x {rows}" * (columns != array.num_horizontal),
                "the columns in reverse, or y negated" * (mirror_y < 0),
                "the rows in reverse, or z negated" * (mirror_z < 0),
            )
            match = abs(np.sum(read * wave.conj(), -1)) ** 2 / np.sum(abs(read) ** 2, -1)
            fits[tuple(filter(None, cures))] = np.median(match) / array.num_elements

    best = max(fits.values())
    chance = min(0.8, max(0.15, (2 + 24 / len(h)) / array.num_elements, 1.5 / len(h)))
    found = f"only {fits[()]:.0%} of a user's power comes from its position"
    if best > max(chance, 1.15 * fits[()]):
        # Far from the array several readings fit alike, and the simplest is the likeliest.
        near = [cures for cures, fit in fits.items() if fit > 0.97 * best]
        likeliest = min(near, key=lambda cures: sum(1 + ("reverse" in cure) for cure in cures))
        return f"{found}, but {fits[likeliest]:.0%} with {' and '.join(likeliest)}"
    if fits[()] < 0.2 and np.median(abs(h).std(axis=1) / abs(h).mean(axis=1)) < 0.02:
        return (
            f"{found}, though each channel looks like a single wave; check the carrier, the "
            "spacing, the array's shape, the order of the users and the frame of their positions"
        )
    return None
