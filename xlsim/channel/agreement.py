"""Whether a given channel agrees with the positions that came with it. This is plain NumPy."""

import itertools
from collections.abc import Iterator

import numpy as np

from xlsim.core.settings import Stated
from xlsim.geometry.array import URA
from xlsim.geometry.base import AntennaArray

ORDERS = ("xlsim", "vertical_first", "sionna")
_MIRRORS = list(itertools.product((1, -1), repeat=2))


def to_our_order(
    h: np.ndarray, array: AntennaArray, order: str | None, interleaved: bool = False
) -> np.ndarray:
    """Sort the last axis of ``h``, which counts the elements in one of the ``ORDERS``.

    If ``interleaved``, the two ports of each place are neighbours in it.
    """
    if interleaved:
        h = np.concatenate([h[..., ::2], h[..., 1::2]], axis=-1)
    if order == "sionna":
        return array.from_sionna(h)
    if order == "vertical_first" and isinstance(array, URA):
        columns = h.reshape(*h.shape[:-1], -1, array.num_horizontal, array.num_vertical)
        return columns.swapaxes(-1, -2).reshape(h.shape)
    return h


def _shapes(array: AntennaArray) -> Iterator[tuple[AntennaArray, str]]:
    """The array, and a rectangle with its sides exchanged, each with the cure that it is."""
    yield array, ""
    if isinstance(array, URA) and array.num_horizontal != array.num_vertical:
        sides = array.num_vertical, array.num_horizontal
        lengths = Stated(array.carrier_frequency), tuple(map(Stated, array.element_spacing))
        other = URA(*sides, *lengths, polarization=array.polarization)
        yield other, f"an array of {sides[0]} x {sides[1]}"


def contradiction(
    h: np.ndarray,
    positions: np.ndarray,
    array: AntennaArray,
    order: str | None,
    interleaved: bool = False,
) -> str | None:
    """Say how channels [N, M] were probably misread, if they do not point at ``positions`` [N, 3].

    Multipath makes every reading fit badly, and is no fault. A mistake shows where another reading
    fits most users clearly better, or where each channel is one clean wave from the wrong place.

    Args:
        order: That from which ``h`` was sorted, or None if the file leaves no choice.
        interleaved: Likewise.
    """
    lit, places = abs(h).max(axis=1) > 0, array.num_places
    if not lit.any() or places < 8:
        return None
    h, positions = h[lit] / abs(h[lit]).max(axis=1, keepdims=True), array.to_local(positions[lit])
    stored = h[:, np.argsort(to_our_order(np.arange(h.shape[1]), array, order, interleaved))]
    is_grid, fits = isinstance(array, URA), {}
    orders, pairings = (
        ORDERS if order and is_grid else [order],
        (False, True)[: h.shape[1] // places],
    )
    for (other, reshaped), (mirror_y, mirror_z) in itertools.product(_shapes(array), _MIRRORS):
        offsets = (positions * [1, mirror_y, mirror_z])[:, None] - other.places
        wave = np.exp(-2j * np.pi * np.linalg.norm(offsets, axis=-1) / array.wavelength)
        for new_order, paired, conjugate in itertools.product(orders, pairings, (False, True)):
            read = to_our_order(stored.conj() if conjugate else stored, other, new_order, paired)
            cures = (
                f"antenna_order: {new_order}" * (new_order != order),
                f"interleaved: {paired}".lower() * (paired != interleaved),
                "the opposite of conjugate" * conjugate,
                reshaped,
                f"{'the columns in reverse, or ' * is_grid}y negated" * (mirror_y < 0),
                f"{'the rows in reverse, or ' * is_grid}z negated" * (mirror_z < 0),
            )
            ports = np.sum(read.reshape(len(h), -1, places) * wave.conj()[:, None], -1)
            match = np.sum(abs(ports) ** 2, -1) / np.sum(abs(read) ** 2, -1)
            fits[tuple(filter(None, cures))] = np.median(match) / places

    best = max(fits.values())
    chance = min(0.8, max(0.15, (2 + 24 / len(h)) / places, 1.5 / len(h)))
    found = f"only {fits[()]:.0%} of a user's power comes from its position"
    if best > max(chance, 1.15 * fits[()]):
        # Far from the array several readings fit alike, and the simplest is the likeliest.
        near = [cures for cures, fit in fits.items() if fit > 0.97 * best]
        likeliest = min(near, key=lambda cures: sum(1 + ("negated" in cure) for cure in cures))
        return f"{found}, but {fits[likeliest]:.0%} with {' and '.join(likeliest)}"
    sizes = np.linalg.norm(h.reshape(len(h), -1, places), axis=1)
    if fits[()] < 0.2 and np.median(sizes.std(axis=1) / sizes.mean(axis=1)) < 0.02:
        return (
            f"{found}, though each channel looks like a single wave; check the carrier, the "
            "spacing, the array's shape and pose, the order of the users and their frame"
        )
    return None
