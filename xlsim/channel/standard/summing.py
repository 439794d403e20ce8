"""Sum rays on the elements of an array, a few links at a time: step 11 of TR 38.901.

Rays times elements are the cost of this channel. They are held for one piece only.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from xlsim.channel import gains, polarization, waves
from xlsim.channel.polarization import Antenna
from xlsim.channel.standard.taps import Taps
from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates
from xlsim.geometry.base import AntennaArray

_PIECE_ENTRIES = 1_600_000  # rays times elements
_WORTH_COMPILING = 4_000_000
_ROLL_OFF = 13  # table 7.6.14.1.2-3


def on_array(
    array: AntennaArray, taps: Taps, received: np.ndarray, pattern: str, dtype: str, apart: bool
) -> Tensor:
    """[L, T, P or 1, M]: the coefficients of each tap if ``apart``, else their sum.

    Args:
        received: [L, T, P, R, 2]: what the user gets at T times of a field along theta or phi.
    """
    places = ops.convert(getattr(array, "offsets", array.places), "float64") / array.wavelength
    outline = ops.to_numpy(places)[:, 1:]
    size = np.ptp(outline, axis=0)
    shares = np.divide(outline - outline.min(0), size, out=0 * outline, where=size > 0)
    leaving = array.turned(taps.leaving)
    links = leaving, array.wavelength / taps.source, taps.regions
    found, order = [], []
    for members, axes, slants in _kinds(array):
        fields = _fields(array, leaving, axes, slants, pattern)
        weights = np.einsum("ltpra,qlpra->ltqpr", received, fields)
        weights = weights.reshape(len(weights), -1, *weights.shape[3:])
        elements = ops.take(places, members, 0), shares[members], size
        found.append(_in_pieces((weights.real, weights.imag, *links), elements, dtype, apart))
        order.append(members)
    h = found[0]
    if len(found) > 1:
        h = ops.take(ops.concatenate(found, -1), np.argsort(np.concatenate(order)), -1)
    h = ops.reshape(h, (*received.shape[:2], -1, *h.shape[2:]))
    return ops.reshape(ops.swapaxes(h, 2, 3), (*received.shape[:2], -1, array.num_elements))


def at_user(taps: Taps, antenna: Antenna, shifts: np.ndarray, wavelength: float) -> np.ndarray:
    """[L, T, P, R, 2]: ``received`` for an antenna that is ``shifts`` [L, T, 3] from its user."""
    field = _components(np.eye(3), antenna.axes, taps.arriving, antenna.slant or 0.0, False)
    turns = np.einsum("ltx,lprx->ltpr", shifts / wavelength, taps.arriving)
    taken = field[..., :1] * taps.coupling[..., 0, :] + field[..., 1:] * taps.coupling[..., 1, :]
    return taken[:, None] * np.exp(2j * np.pi * turns)[..., None]


def _kinds(array: AntennaArray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The places whose elements are turned and slanted alike, with those axes and slants."""
    count = array.num_places
    axes = np.broadcast_to(array.element_axes, (count, 3, 3)).reshape(count, 9)
    slants = np.stack([np.broadcast_to(x, count) for x in array.slants or [0.0]], axis=1)
    rows = np.hstack([axes, slants])
    kinds, labels = np.unique(rows, axis=0, return_inverse=True)
    for label, kind in enumerate(kinds):
        yield np.flatnonzero(labels == label), kind[:9].reshape(3, 3), kind[9:]


def _fields(
    array: AntennaArray, leaving: np.ndarray, axes: np.ndarray, slants: np.ndarray, pattern: str
) -> np.ndarray:
    """[ports, L, P, R, 2]: an element's field along the site's theta and phi."""
    slants = slants[:, None, None, None]
    fields = _components(array.rotation.T, axes, leaving, slants, pattern == "aperture")
    if law := gains.PATTERNS[pattern]:
        gain = law(array, coordinates(ops.convert(leaving @ axes)), ops.convert(1.0))
        fields = fields * np.sqrt(ops.to_numpy(gain))[..., None]
    return fields


def _components(
    site: np.ndarray, axes: np.ndarray, along: np.ndarray, slant: Any, is_aperture: bool
) -> np.ndarray:
    """[..., 2]: the field of an antenna with some ``axes``, on the sphere of the ``site``'s."""
    vector = coordinates(ops.convert(along))
    basis = polarization.sphere_axes(site, vector)
    own = basis if np.array_equal(site, axes) else polarization.sphere_axes(axes, vector)
    field = polarization.slanted(*(polarization.aperture_axes(axes) if is_aperture else own), slant)
    return np.stack([ops.to_numpy(waves.dot(field, x)) for x in basis], axis=-1)


def _in_pieces(
    links: tuple[Any, ...], elements: tuple[Any, ...], dtype: str, apart: bool
) -> Tensor:
    count, entries = len(links[0]), links[3][0].size * elements[0].shape[0]
    size = min(max(1, _PIECE_ENTRIES // entries), count)
    function: Any = _fast_sum if count * entries > _WORTH_COMPILING else _sum
    links, elements = (
        tuple(x.astype(dtype) for x in links),
        tuple(ops.convert(x, dtype) for x in elements),
    )
    pieces = np.minimum(np.arange(size * math.ceil(count / size)), count - 1).reshape(-1, size)
    found = [function(*(ops.convert(x[rows]) for x in links), *elements, apart) for rows in pieces]
    return ops.concatenate(found, 0)[:count]


def _sum(
    real: Tensor,
    imag: Tensor,
    leaving: Tensor,
    nearness: Tensor,
    regions: Tensor,
    places: Tensor,
    shares: Tensor,
    size: Tensor,
    apart: bool,
) -> Tensor:
    """[L, K, P or 1, N]: the rays' waves on N ``places``, with K sets of weights [L, K, P, R].

    Lengths are in wavelengths, and ``nearness`` is ``1 / d1``. The lead ``d1 - |d1 e - p|`` of
    equation 7.6-47 is written so that nothing large cancels, and a nearness of 0 is a plane wave.
    """
    sets = real.shape[1]
    along = waves.dot(coordinates(leaving[..., None, :]), ops.materialise(*coordinates(places)))
    lead = 2 * along - nearness[..., None] * ops.materialise(ops.sum(places * places, -1))[0]
    lead = lead / (1 + ops.sqrt(ops.maximum(1 - nearness[..., None] * lead, 1e-12)))
    cos, sin = ops.circle(lead)
    weights = ops.swapaxes(ops.concatenate([real, imag], 1), 1, 2)
    by_cos, by_sin = (ops.swapaxes(ops.matmul(weights, x), 1, 2) for x in (cos, sin))
    seen = _visibility(regions, shares, size)[:, None]
    parts = by_cos[:, :sets] - by_sin[:, sets:], by_sin[:, :sets] + by_cos[:, sets:]
    return ops.complex(*(x * seen if apart else ops.sum(x * seen, 2, keepdims=True) for x in parts))


def _visibility(regions: Tensor, shares: Tensor, size: Tensor) -> Tensor:
    """[L, P, N]: the root of the power factor of equation 7.6-58."""
    beyond, hidden = 0, 0
    for axis in (0, 1):
        region, share = regions[..., axis, None], shares[:, axis]
        outside = ops.maximum(ops.where(region > 0, share, 1 - share) - ops.abs(region), 0.0)
        beyond += (size[axis] * outside) ** 2
        hidden += (size[axis] * (1 - ops.abs(region))) ** 2
    return ops.materialise(ops.exp(-_ROLL_OFF / 2 * ops.sqrt(beyond) * ops.inverse_root(hidden)))[0]


_fast_sum = ops.kernel(_sum)
