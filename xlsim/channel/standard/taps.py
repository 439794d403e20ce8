"""Arrange the rays of some links as taps: the direct path, the clusters, and any sub-clusters.

Shapes: L links, C clusters, P taps, R rays in a cluster or a tap. This is plain NumPy.
"""

from typing import NamedTuple

import numpy as np

from xlsim.channel.standard.clauses import Extras, ranks
from xlsim.channel.standard.generators import Rays
from xlsim.core.units import SPEED_OF_LIGHT

# Table 7.5-5: the two strongest clusters are split into the sub-clusters 0, 1 and 2.
_SPLIT_CLUSTERS = 2
_SUB_CLUSTER_OF_RAY = np.array([0] * 8 + [1] * 4 + [2] * 4 + [1] * 2 + [0] * 2)
_SUB_CLUSTER_STEP = 1.28  # the delay from one to the next, in delay spreads of a cluster

RAYS_PER_CLUSTER = len(_SUB_CLUSTER_OF_RAY)
EXTRA_TAPS = 2 * _SPLIT_CLUSTERS  # what ``with_sub_clusters`` adds


class Taps(NamedTuple):
    """L links of P taps of R rays. The first tap is the direct path, of which ray 0 has all power.

    Attributes:
        leaving: [L, P, R, 3]: unit vectors in the site's frame, from the array along each ray.
        arriving: [L, P, R, 3]: likewise, from the user.
        coupling: [L, P, R, 2, 2]: complex amplitudes. Rows are the polarisations theta and phi at
            the user, and columns those at the array.
        source: [L, P, R]: ``d1``, the distance to the centre of a ray's spherical wave, in metres.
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
    distance = np.linalg.norm(legs, axis=-1)[:, None, None]
    towards_user = legs[:, None, None] / distance[..., None]
    delay = _ray_delays(rays)
    path_length = distance + SPEED_OF_LIGHT * (extras.excess[:, None, None] + delay)
    source = np.maximum(extras.scale[..., None] * path_length, wavelength)
    coupling = _couplings(rays, extras, distance, wavelength)
    return Taps(
        leaving=_after_direct(towards_user, _direction(rays.aod, rays.zod)),
        arriving=_after_direct(-towards_user, _direction(rays.aoa, rays.zoa)),
        coupling=coupling * np.sqrt(extras.powers)[..., None, None, None],
        source=_after_direct(distance, source),
        delay=_after_direct(np.zeros_like(distance), delay),
        regions=extras.regions,
    )


def with_direct_path(taps: Taps, legs: np.ndarray, shift: np.ndarray, wavelength: float) -> Taps:
    """Give the direct path its exact distances to an antenna ``shift`` [L, 3] from its user.

    All rays get the phase of a plane wave over that shift later. So only the rest is added here:
    ``|leg + shift| - |leg| - leg . shift / |leg|``.
    """
    before = np.linalg.norm(legs, axis=-1, keepdims=True)
    after = np.linalg.norm(legs + shift, axis=-1, keepdims=True)
    rest = after - before - np.sum(legs * shift, -1, keepdims=True) / before

    leaving, coupling, source = taps.leaving.copy(), taps.coupling.copy(), taps.source.copy()
    leaving[:, 0] = ((legs + shift) / after)[:, None]
    source[:, 0] = after
    coupling[:, 0] *= np.exp(-2j * np.pi * rest / wavelength)[..., None, None]
    return taps._replace(leaving=leaving, coupling=coupling, source=source)


def with_sub_clusters(taps: Taps, powers: np.ndarray) -> Taps:
    """The same rays in four more taps, so that all rays of a tap have one delay.

    Each of the two clusters with the highest ``powers`` [L, C] keeps its sub-cluster 0. It is
    copied twice to the end, and the copies keep the sub-clusters 1 and 2.
    """
    num_links, num_taps, _ = taps.delay.shape
    split_taps = 1 + np.argsort(ranks(powers))[:, :_SPLIT_CLUSTERS]  # tap 0 is the direct path
    every_tap = np.tile(np.arange(num_taps), (num_links, 1))
    copied_from = np.concatenate([every_tap, split_taps, split_taps], axis=1)
    sub_cluster_of_tap = np.repeat([0, 1, 2], [num_taps, _SPLIT_CLUSTERS, _SPLIT_CLUSTERS])
    each_link = np.arange(num_links)[:, None]
    taps = Taps(*(field[each_link, copied_from] for field in taps))

    is_split = (copied_from[..., None] == split_taps[:, None]).any(-1, keepdims=True)
    is_kept = ~is_split | (sub_cluster_of_tap[:, None] == _SUB_CLUSTER_OF_RAY)  # [L, P, R]
    delay_of_tap = np.where(is_kept, taps.delay, 0).max(-1, keepdims=True)
    return taps._replace(
        coupling=np.where(is_kept[..., None, None], taps.coupling, 0),
        delay=np.broadcast_to(delay_of_tap, is_kept.shape),
    )


def ray_by_ray(taps: Taps) -> Taps:
    """The same rays, each as a tap of its own."""
    num_links, num_taps, num_rays = taps.delay.shape

    def apart(field: np.ndarray) -> np.ndarray:
        return field.reshape(num_links, num_taps * num_rays, 1, *field.shape[3:])

    return Taps(
        leaving=apart(taps.leaving),
        arriving=apart(taps.arriving),
        coupling=apart(taps.coupling),
        source=apart(taps.source),
        delay=apart(taps.delay),
        regions=np.repeat(taps.regions, num_rays, axis=1),
    )


def _ray_delays(rays: Rays) -> np.ndarray:
    """[L, C, R]: the delay of a ray's cluster, plus that of its sub-cluster."""
    is_split = ranks(rays.powers) < _SPLIT_CLUSTERS
    in_spreads = np.where(is_split[..., None], _SUB_CLUSTER_STEP * _SUB_CLUSTER_OF_RAY, 0)
    of_cluster = np.where(rays.powers > 0, rays.delays, 0)
    return of_cluster[..., None] + in_spreads * rays.cluster_spread[:, None, None]


def _couplings(rays: Rays, extras: Extras, distance: np.ndarray, wavelength: float) -> np.ndarray:
    """[L, C + 1, R, 2, 2]: the matrices of equations 7.5-29 and 7.5-28, for taps of unit power."""
    scattered = np.exp(2j * np.pi * extras.phases)
    scattered[..., 0, 1] /= np.sqrt(rays.xpr)
    scattered[..., 1, 0] /= np.sqrt(rays.xpr)

    direct = np.zeros_like(scattered[:, :1])
    direct[:, :, 0] = np.exp(-2j * np.pi * distance / wavelength)[..., None] * np.diag([1, -1])
    return np.concatenate([direct, scattered / np.sqrt(RAYS_PER_CLUSTER)], axis=1)


def _after_direct(direct: np.ndarray, scattered: np.ndarray) -> np.ndarray:
    """[L, C + 1, R, ...]: a value of the direct path for all rays of tap 0, then the clusters'."""
    return np.concatenate([np.broadcast_to(direct, scattered[:, :1].shape), scattered], axis=1)


def _direction(azimuth: np.ndarray, zenith: np.ndarray) -> np.ndarray:
    """[..., 3]: the unit vector at two angles, in radians."""
    ground = np.sin(zenith)
    return np.stack([ground * np.cos(azimuth), ground * np.sin(azimuth), np.cos(zenith)], -1)
