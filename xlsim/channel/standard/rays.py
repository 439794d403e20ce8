"""Steps 5 to 10 of TR 38.901 V19.1.0, clause 7.5: the clusters and rays of some links, in NumPy.

Shapes: L links, C clusters, R rays in a cluster. Clusters are not sorted by delay: in the order of
their draws each stays the same one from place to place, as clause 7.6.3.1 asks.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from xlsim.channel.standard import spreads, tables
from xlsim.channel.standard.environment import Environment, LinkEnds
from xlsim.channel.standard.large_scale import LargeScale, draw_large_scale
from xlsim.channel.standard.tables import RAY_OFFSETS, RAYS_PER_CLUSTER, SUB_CLUSTER_OF_RAY
from xlsim.core import checks

_WEAKEST_CLUSTER = 10 ** (-25 / 10)  # relative to the strongest

# With a direct path, delays and angles are scaled by polynomials in K (dB), lowest power first.
_DELAY_SCALING = (0.7705, -0.0433, 0.0002, 0.000017)  # equation 7.5-3
_AZIMUTH_SCALING = (1.1035, -0.028, -0.002, 0.0001)  # equation 7.5-10
_ZENITH_SCALING = (1.3086, 0.0339, -0.0077, 0.0002)  # equation 7.5-15

_ANGLE_SPREADS = {"38.901": spreads.phasor_spread, "25.996": spreads.circular_spread}


class Angles(NamedTuple):
    """Azimuth and zenith, of departure and of arrival, in the site's frame."""

    aod: np.ndarray
    zod: np.ndarray
    aoa: np.ndarray
    zoa: np.ndarray


class Rays(NamedTuple):
    """The rays of L links, with C clusters of R = 20 each, before any antenna.

    Attributes:
        large_scale: The parameters from which they were drawn.
        direct_power: [L]: the share of the power that the direct path has.
        direct_angles: [L] each, in degrees.
        powers: [L, C]: the shares of the rest. 0 marks no cluster.
        delays: [L, C, R] in seconds from the first arrival, with those of the sub-clusters.
        angles: [L, C, R] each, in degrees.
        xpr: [L, C, R]: the cross-polarisation power ratio.
        phases: [L, C, R, 2, 2] in turns, from theta and phi at the array to those at the user.
    """

    large_scale: LargeScale
    direct_power: np.ndarray
    direct_angles: Angles
    powers: np.ndarray
    delays: np.ndarray
    angles: Angles
    xpr: np.ndarray
    phases: np.ndarray

    @property
    def tap_powers(self) -> np.ndarray:
        """[L, C + 1]: the shares of the direct path and of each cluster, which sum to 1."""
        direct = self.direct_power[:, None]
        return np.hstack([direct, (1 - direct) * self.powers])

    def delay_spread(self) -> np.ndarray:
        """[L]: the r.m.s. delay spread of all rays and the direct path, in seconds."""
        delays = _with_direct(np.zeros_like(self.direct_power), self.delays)
        return spreads.rms_spread(delays, self._ray_powers())

    def angle_spreads(self, definition: str = "38.901") -> Angles:
        """[L] each, in degrees, by annex A.1 of TR "38.901" or by annex A of TR "25.996"."""
        spread = _ANGLE_SPREADS[checks.choice("definition", definition, _ANGLE_SPREADS)]
        pairs = zip(self.direct_angles, self.angles, strict=True)
        each = (spread(np.radians(_with_direct(*pair)), self._ray_powers()) for pair in pairs)
        return Angles(*map(np.degrees, each))

    def _ray_powers(self) -> np.ndarray:
        of_rays = np.repeat(self.tap_powers[:, 1:, None], RAYS_PER_CLUSTER, -1) / RAYS_PER_CLUSTER
        return _with_direct(self.direct_power, of_rays)


def draw_rays(environment: Environment, ends: LinkEnds) -> Rays:
    """Steps 2 to 10. Without fast fading there are no clusters, and the direct line has all."""
    large = draw_large_scale(environment, ends)
    direct = _direct_angles(ends.positions - environment.mast)
    if not environment.fast_fading:
        none = np.zeros((len(ends.drops), 0, 1))  # R = 1, since the direct path has one ray
        return Rays(
            large_scale=large,
            direct_power=np.ones(len(none)),
            direct_angles=direct,
            powers=none[..., 0],
            delays=none,
            angles=Angles(none, none, none, none),
            xpr=none,
            phases=np.zeros((*none.shape, 2, 2)),
        )

    steps = _Steps(environment, ends, large)
    delays = steps.delays()
    powers = steps.powers(delays)
    centres = steps.cluster_angles(direct, delays, powers)
    powers = _without_weak_clusters(powers)
    sub_clusters = np.where(ranks(powers)[..., None] < tables.SPLIT_CLUSTERS, SUB_CLUSTER_OF_RAY, 0)
    return Rays(
        large_scale=large,
        direct_power=steps.direct_power[:, 0],
        direct_angles=direct,
        powers=powers,
        delays=steps.ray_delays(np.where(powers > 0, delays, 0), sub_clusters),
        angles=steps.ray_angles(centres, sub_clusters),
        xpr=steps.xpr(),
        phases=steps.phases(),
    )


def ranks(powers: np.ndarray) -> np.ndarray:
    """0 for the strongest cluster of each link, and so on."""
    return np.argsort(np.argsort(-powers, kind="stable"))


def power_decay(environment: Environment, large: LargeScale) -> np.ndarray:
    """[L]: ``(r - 1) / (r DS)``, the rate in 1/s at which power falls with delay in step 6."""
    scaling = environment.table.delay_scaling[large.column]
    return (scaling - 1) / (scaling * large.ds)


class _Steps:
    """Steps 5 to 10 for some links. What a link has only once is held as [L, 1]."""

    def __init__(self, environment: Environment, ends: LinkEnds, large: LargeScale) -> None:
        self.table = environment.table
        self.large = LargeScale(*(field[:, None] for field in large))
        self.column = self.large.column
        self.decay = power_decay(environment, large)[:, None]
        k_factor = 10 ** (self.large.k_factor_db / 10)
        self.direct_power = np.where(self.large.los, k_factor / (k_factor + 1), 0)

        self.num_clusters = environment.num_clusters
        self.exists = np.arange(self.num_clusters) < self.table.num_clusters[self.column]
        self.draws = environment.draws(ends, large.column)
        self.distance = self.table.distance["rays"][large.column]

    def delays(self) -> np.ndarray:
        """Step 5: [L, C], from the first, without the scaling for a direct path."""
        uniform = self.draws.uniform("delays", self.distance, self.num_clusters)
        delays = -self.table.delay_scaling[self.column] * self.large.ds * np.log(uniform)
        delays = np.where(self.exists, delays, np.inf)
        return delays - delays.min(axis=1, keepdims=True)

    def powers(self, delays: np.ndarray) -> np.ndarray:
        """Step 6, equations 7.5-5 and 7.5-6: [L, C], which sum to 1."""
        normal = self.draws.normal("cluster shadowing", self.distance, self.num_clusters)
        shadowing_db = self.table.cluster_shadowing[self.column] * normal
        powers = np.exp(-self.decay * delays) * 10 ** (-shadowing_db / 10)
        return powers / powers.sum(axis=1, keepdims=True)

    def cluster_angles(self, direct: Angles, delays: np.ndarray, powers: np.ndarray) -> Angles:
        """Step 7: [L, C] each, in degrees. The weaker a cluster, the farther it is off the line."""
        large, first = self.large, np.argmin(delays, axis=1, keepdims=True)

        # Equation 7.5-8: here the direct path counts for the first cluster.
        is_first = np.arange(self.num_clusters) == first
        powers = (1 - self.direct_power) * powers + np.where(is_first, self.direct_power, 0)
        weakness = -np.log(np.where(self.exists, powers / powers.max(axis=1, keepdims=True), 1))

        # Equations 7.5-9 and 7.5-14, for a spread of 1
        azimuth_scaling = self.table.azimuth_scaling[self.column] * self._if_los(_AZIMUTH_SCALING)
        zenith_scaling = self.table.zenith_scaling[self.column] * self._if_los(_ZENITH_SCALING)
        azimuth = 2 / 1.4 * np.sqrt(weakness) / azimuth_scaling
        zenith = weakness / zenith_scaling

        def to_either_side(name: str, size: np.ndarray) -> np.ndarray:
            """Equations 7.5-11 and 7.5-12: with a direct path, the first cluster lies on it."""
            signs = self.draws.signs(f"{name} signs", self.distance, self.num_clusters)
            variation = self.draws.normal(f"{name} offsets", self.distance, self.num_clusters) / 7
            angles = signs * size + variation
            return angles - np.where(large.los, np.take_along_axis(angles, first, axis=1), 0)

        aod, zod, aoa, zoa = (angle[:, None] for angle in direct)
        return Angles(
            aod=aod + large.asd * to_either_side("aod", azimuth),
            zod=zod + large.zod_offset + large.zsd * to_either_side("zod", zenith),
            aoa=aoa + large.asa * to_either_side("aoa", azimuth),
            zoa=np.where(large.is_indoor, 90, zoa) + large.zsa * to_either_side("zoa", zenith),
        )

    def ray_angles(self, centres: Angles, sub_clusters: np.ndarray) -> Angles:
        """The end of step 7, and step 8: [L, C, R] each, in degrees."""
        table, column = self.table, self.column[..., None]
        cluster_zsd = 3 / 8 * self.large.median_zsd[..., None]  # equation 7.5-20
        aod, zod, aoa, zoa = (centre[..., None] for centre in centres)
        return Angles(
            aod=_wrapped(aod + table.cluster_asd[column] * RAY_OFFSETS),
            zod=_folded(zod + cluster_zsd * self._shuffled_offsets("zod", sub_clusters)),
            aoa=_wrapped(
                aoa + table.cluster_asa[column] * self._shuffled_offsets("aoa", sub_clusters)
            ),
            zoa=_folded(
                zoa + table.cluster_zsa[column] * self._shuffled_offsets("zoa", sub_clusters)
            ),
        )

    def ray_delays(self, delays: np.ndarray, sub_clusters: np.ndarray) -> np.ndarray:
        """Equations 7.5-4 and 7.5-26: [L, C, R]."""
        step = tables.SUB_CLUSTER_STEP * self.table.cluster_ds[self.column[..., None]]
        return (delays / self._if_los(_DELAY_SCALING))[..., None] + step * sub_clusters

    def xpr(self) -> np.ndarray:
        """Step 9: [L, C, R]."""
        column = self.column[..., None]
        normal = self.draws.normal("xpr", self.distance, self.num_clusters, RAYS_PER_CLUSTER)
        xpr_db = self.table.mean["XPR"][column] + self.table.deviation["XPR"][column] * normal
        return np.exp(np.log(10) / 10 * xpr_db)

    def phases(self) -> np.ndarray:
        """Step 10: [L, C, R, 2, 2], in turns."""
        shape = (self.num_clusters, RAYS_PER_CLUSTER, 2, 2)
        return self.draws.uniform("phases", self.distance, *shape) - 0.5

    def _shuffled_offsets(self, name: str, sub_clusters: np.ndarray) -> np.ndarray:
        """Step 8: [L, C, R], in a random order in which none leaves its sub-cluster."""
        keys = self.draws.sort_keys(f"{name} coupling", self.num_clusters, RAYS_PER_CLUSTER)
        by_sub_cluster = RAY_OFFSETS[np.argsort(sub_clusters + keys)]
        place_of_ray = np.argsort(np.argsort(SUB_CLUSTER_OF_RAY, kind="stable"))
        return by_sub_cluster[..., place_of_ray]

    def _if_los(self, polynomial: tuple[float, ...]) -> np.ndarray:
        """[L, 1]: a polynomial in K where there is a direct path, and 1 elsewhere."""
        return np.where(self.large.los, polyval(self.large.k_factor_db, polynomial), 1)


def _without_weak_clusters(powers: np.ndarray) -> np.ndarray:
    """The end of step 6. The rest sum to 1 again."""
    kept = np.where(powers >= _WEAKEST_CLUSTER * powers.max(axis=1, keepdims=True), powers, 0)
    return kept / kept.sum(axis=1, keepdims=True)


def _direct_angles(legs: np.ndarray) -> Angles:
    """Of the lines ``legs`` [L, 3] from the mast to the users."""
    east, north, up = legs.T
    azimuth = np.degrees(np.arctan2(north, east))
    zenith = np.degrees(np.arctan2(np.hypot(east, north), up))
    return Angles(aod=azimuth, zod=zenith, aoa=_wrapped(azimuth + 180), zoa=180 - zenith)


def _wrapped(degrees: np.ndarray) -> np.ndarray:
    """Between -180 and 180."""
    return degrees - 360 * np.round(degrees / 360)


def _folded(zenith: np.ndarray) -> np.ndarray:
    """Between 0 and 180 degrees, as below equation 7.5-18."""
    return abs(_wrapped(zenith))


def _with_direct(direct: np.ndarray, of_rays: np.ndarray) -> np.ndarray:
    """[L, 1 + C R], from [L] and [L, C, R]."""
    num_links, num_clusters, num_rays = of_rays.shape
    return np.hstack([direct[:, None], of_rays.reshape(num_links, num_clusters * num_rays)])
