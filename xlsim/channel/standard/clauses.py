"""What Release 19 adds for large arrays: TR 38.901 V19.1.0, clauses 7.6.9, 7.6.13 and 7.6.14.1.3.

Shapes: L links and C clusters. Where there are C + 1, the direct path is the first.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from xlsim.channel.standard.environment import Environment, LinkEnds
from xlsim.channel.standard.rays import Rays, ranks
from xlsim.core.units import SPEED_OF_LIGHT
from xlsim.geometry.scenarios import LAYOUTS, family

_LEAST_SHARE = 0.01  # of the array that sees a cluster


class Gaussian(NamedTuple):
    mean: float
    deviation: float


class ExcessDelay(NamedTuple):
    """A column of table 7.6.9-1."""

    log_seconds: Gaussian
    distance: float  # of correlation, in metres


class Sources(NamedTuple):
    """A column of table 7.6-13-1."""

    num_mirrored: int  # k1: the strongest clusters, whose source is the whole path away
    beta: tuple[float, float]  # the distribution of the others' share of the path


class Visibility(NamedTuple):
    """A column of tables 7.6.14.1.2-1 and -2. A cluster that is some dB below the strongest has

    share = extra exp(-dB / decay_db) + least + Gaussian(0, variance)
    """

    probability: Gaussian  # that only a part of the array sees a cluster
    extra: float
    least: float
    decay_db: float
    variance: float


_EXCESS_DELAYS = {
    "uma": ExcessDelay(Gaussian(-7.4, 0.2), 50),
    "umi": ExcessDelay(Gaussian(-7.5, 0.5), 15),
    "inh": ExcessDelay(Gaussian(-8.6, 0.1), 10),
    "inf": ExcessDelay(Gaussian(-7.5, 0.4), 11),
    "inf_sl": ExcessDelay(Gaussian(-7.5, 0.4), 6),
    "inf_dl": ExcessDelay(Gaussian(-7.5, 0.4), 6),
}
_SOURCES = {
    "uma": Sources(2, (1.93, 1.33)),
    "umi": Sources(2, (1.53, 1.42)),
    "inh": Sources(4, (1.25, 1.27)),
    "inf": Sources(4, (1.38, 1.26)),
}
_VISIBILITIES = {
    "uma": Visibility(Gaussian(0.56, 0.20), 0.15, 0.45, 33, 0.0015),
    "umi": Visibility(Gaussian(0.49, 0.18), 0.12, 0.48, 50, 0.001),
    "inh": Visibility(Gaussian(0.31, 0.08), 0, 0.60, math.inf, 0.0011),
    "inf": Visibility(Gaussian(0.32, 0.06), 0, 0.57, math.inf, 0.002),
}


class Extras(NamedTuple):
    """What these clauses add to the ``Rays`` of L links.

    Attributes:
        excess: [L]: the seconds by which the first arrival is later than a direct path.
        scale: [L, C]: ``s``, the share of a path's length that lies before its source.
        regions: [L, C + 1, 2]: the share of the array's width and of its height that sees a
            cluster, counted from the left and the bottom or, if negative, from the other edge.
    """

    excess: np.ndarray
    scale: np.ndarray
    regions: np.ndarray


def draw_extras(environment: Environment, ends: LinkEnds, rays: Rays) -> Extras:
    """With spatial consistency, these are correlated over the ground as the rays are."""
    if not environment.fast_fading:
        num_links = len(ends.drops)
        return Extras(np.zeros(num_links), np.ones((num_links, 0)), np.ones((num_links, 1, 2)))
    return Extras(
        excess=np.where(rays.large_scale.los, 0, _excess_delay(environment, ends)),
        scale=_source_scale(environment, ends, rays),
        regions=_regions(environment, ends, rays),
    )


def _excess_delay(environment: Environment, ends: LinkEnds) -> np.ndarray:
    """Clause 7.6.9, for links without a direct path."""
    scenario = environment.scenario
    table = _EXCESS_DELAYS.get(scenario, _EXCESS_DELAYS[family(scenario)])
    normal = environment.draws(ends).field("excess delay", table.distance)
    excess = 10 ** (table.log_seconds.mean + table.log_seconds.deviation * normal)
    if LAYOUTS[scenario].is_hall:
        return np.minimum(excess, 2 * max(LAYOUTS[scenario].size) / SPEED_OF_LIGHT)
    return excess


def _source_scale(environment: Environment, ends: LinkEnds, rays: Rays) -> np.ndarray:
    """Clause 7.6.13."""
    table, column = _SOURCES[family(environment.scenario)], rays.large_scale.column
    distance = environment.table.distance["rays"][column]
    uniform = environment.draws(ends, column).uniform("source", distance, environment.num_clusters)
    is_drawn = (ranks(rays.powers) >= table.num_mirrored) & (rays.powers > 0)
    scale = np.ones_like(uniform)
    scale[is_drawn] = special.betaincinv(*table.beta, uniform[is_drawn])
    return scale


def _regions(environment: Environment, ends: LinkEnds, rays: Rays) -> np.ndarray:
    """Clause 7.6.14.1.3."""
    table, column = _VISIBILITIES[family(environment.scenario)], rays.large_scale.column
    draws, distance = environment.draws(ends, column), environment.table.distance["rays"][column]
    powers = rays.tap_powers
    num_taps = powers.shape[1]

    probability = _truncated(table.probability, draws.uniform("limit chance", distance))
    is_limited = draws.uniform("is limited", distance, num_taps) < probability[:, None]

    below_db = 10 * np.log10(powers.max(axis=1, keepdims=True) / np.maximum(powers, 1e-30))
    scatter = math.sqrt(table.variance) * draws.normal("region share", distance, num_taps)
    share = table.extra * np.exp(-below_db / table.decay_db) + table.least + scatter
    share = share.clip(_LEAST_SHARE, 1)
    width = share + (1 - share) * draws.uniform("region width", distance, num_taps)
    corner = draws.signs("region corner", distance, num_taps, 2)
    return np.where(is_limited[..., None], corner * np.stack([width, share / width], -1), 1)


def _truncated(law: Gaussian, uniform: np.ndarray) -> np.ndarray:
    """Gaussian numbers that lie between 0 and 1."""
    low, high = special.ndtr((np.array([0, 1]) - law.mean) / law.deviation)
    return law.mean + law.deviation * special.ndtri(low + (high - low) * uniform)
