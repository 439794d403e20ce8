"""Arrange the rays of some links as taps: the direct path, the clusters, and any sub-clusters."""

from typing import NamedTuple

import numpy as np

from xlsim.channel.standard.clauses import Extras, ranks
from xlsim.channel.standard.generators import Rays
from xlsim.core.units import SPEED_OF_LIGHT

# Table 7.5-5: the sub-cluster of each ray in the two strongest clusters, and the step in delay.
_SUB_CLUSTER = np.array([0] * 8 + [1] * 4 + [2] * 4 + [1] * 2 + [0] * 2)
_SUB_DELAY = 1.28


class Taps(NamedTuple):
    """L links of P taps of R rays. Directions are unit vectors in the site's frame.

    Attributes:
        leaving, arriving: [L, P, R, 3]: from the array, and from the user, towards the ray.
        coupling: [L, P, R, 2, 2]: complex amplitudes between theta and phi at the user and array.
        source: [L, P, R]: ``d1`` in metres.
        delay: [L, P, R]: from the first arrival, in seconds.
        regions: [L, P, 2], as in ``Extras``.
    """

    leaving: np.ndarray
    arriving: np.ndarray
    coupling: np.ndarray
    source: np.ndarray
    delay: np.ndarray
    regions: np.ndarray


def clusters(rays: Rays, extras: Extras, legs: np.ndarray, wavelength: float) -> Taps:
    """A tap for the direct path along ``legs`` [L, 3], and one for each cluster."""
    distance, count = np.linalg.norm(legs, axis=-1)[:, None, None], rays.xpr.shape[-1]
    steps = (ranks(rays.powers) < 2)[..., None] * _SUB_DELAY * _SUB_CLUSTER
    delay = np.where(rays.powers > 0, rays.delays, 0)[..., None]
    delay = delay + steps * rays.cluster_spread[:, None, None]
    length = distance + SPEED_OF_LIGHT * (extras.excess[:, None, None] + delay)
    coupling = np.exp(2j * np.pi * extras.phases)
    coupling[..., [0, 1], [1, 0]] /= np.sqrt(rays.xpr)[..., None]

    direct = np.zeros_like(coupling[:, :1])
    direct[:, :, 0] = np.exp(-2j * np.pi * distance / wavelength)[..., None] * np.diag([1, -1])
    coupling = np.concatenate([direct, coupling / np.sqrt(count)], axis=1)

    def after(first: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return np.concatenate([np.broadcast_to(first, rest[:, :1].shape), rest], axis=1)

    along = legs[:, None, None] / distance[..., None]
    return Taps(
        after(along, _direction(rays.aod, rays.zod)),
        after(-along, _direction(rays.aoa, rays.zoa)),
        coupling * np.sqrt(extras.powers)[..., None, None, None],
        after(distance, np.maximum(extras.scale[..., None] * length, wavelength)),
        after(0 * distance, delay),
        extras.regions,
    )


def with_direct_path(taps: Taps, legs: np.ndarray, shift: np.ndarray, wavelength: float) -> Taps:
    """Give the direct path its exact distances to an antenna ``shift`` [L, 3] from its user.

    The plane-wave phase of that shift is taken out, since all rays get it later.
    """
    before, after = (np.linalg.norm(x, axis=-1, keepdims=True) for x in (legs, legs + shift))
    curve = after - before - np.sum(legs * shift, -1, keepdims=True) / before
    leaving, coupling, source = taps.leaving.copy(), taps.coupling.copy(), taps.source.copy()
    leaving[:, 0], source[:, 0] = ((legs + shift) / after)[:, None], after
    coupling[:, 0] *= np.exp(-2j * np.pi * curve / wavelength)[..., None, None]
    return taps._replace(leaving=leaving, coupling=coupling, source=source)


def with_sub_clusters(taps: Taps, powers: np.ndarray) -> Taps:
    """The same rays in four more taps, so that all of a tap have the delay of its first."""
    (links, count, _), strongest = taps.delay.shape, 1 + np.argsort(ranks(powers))[:, :2]
    origin = np.concatenate([np.tile(np.arange(count), (links, 1)), strongest, strongest], axis=1)
    taps = Taps(*(x[np.arange(links)[:, None], origin] for x in taps))
    is_split = (origin[..., None] == strongest[:, None]).any(-1, keepdims=True)
    is_kept = ~is_split | (np.array([0] * count + [1, 1, 2, 2])[:, None] == _SUB_CLUSTER)
    delay = np.broadcast_to((taps.delay * is_kept).max(-1, keepdims=True), is_kept.shape)
    return taps._replace(coupling=taps.coupling * is_kept[..., None, None], delay=delay)


def ray_by_ray(taps: Taps) -> Taps:
    """The same rays, each as a tap of its own."""
    regions = np.repeat(taps.regions, taps.delay.shape[-1], axis=1)
    return Taps._make([*(x.reshape(len(x), -1, 1, *x.shape[3:]) for x in taps[:-1]), regions])


def _direction(azimuth: np.ndarray, zenith: np.ndarray) -> np.ndarray:
    ground = np.sin(zenith)
    return np.stack([ground * np.cos(azimuth), ground * np.sin(azimuth), np.cos(zenith)], -1)
