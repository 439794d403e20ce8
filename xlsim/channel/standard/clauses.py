"""The random quantities of clauses 7.6.9, 7.6.13 and 7.6.14.1.3 of TR 38.901 V19.1.0, in NumPy.

A link has C + 1 clusters here: the direct path is the first.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from xlsim.channel.standard.generators import Rays
from xlsim.core import ops
from xlsim.core.randomness import Draws
from xlsim.core.units import SPEED_OF_LIGHT
from xlsim.geometry.scenarios import LAYOUTS

_LEAST_SHARE = 0.01


@dataclasses.dataclass(frozen=True)
class ScenarioTable:
    """One scenario's column of tables 7.6.9-1, 7.6-13-1, and 7.6.14.1.2-1 and -2."""

    excess: tuple[float, float]  # mean and deviation of log10 of the excess delay in seconds
    excess_distance: float  # over which that is correlated, in metres
    k1: int
    beta: tuple[float, float]
    probability: tuple[float, float]  # mean and deviation
    share: tuple[float, float, float]  # A, B and R
    share_variance: float


_FACTORY = ScenarioTable((-7.5, 0.4), 11, 4, (1.38, 1.26), (0.32, 0.06), (0, 0.57, math.inf), 0.002)
TABLES = {
    "uma": ScenarioTable((-7.4, 0.2), 50, 2, (1.93, 1.33), (0.56, 0.20), (0.15, 0.45, 33), 0.0015),
    "umi": ScenarioTable((-7.5, 0.5), 15, 2, (1.53, 1.42), (0.49, 0.18), (0.12, 0.48, 50), 0.001),
    "inh": ScenarioTable(
        (-8.6, 0.1), 10, 4, (1.25, 1.27), (0.31, 0.08), (0, 0.60, math.inf), 0.0011
    ),
    "inf": _FACTORY,
    "inf_sl": dataclasses.replace(_FACTORY, excess_distance=6),
    "inf_dl": dataclasses.replace(_FACTORY, excess_distance=6),
}


class Extras(NamedTuple):
    """What Release 19 and step 10 add to the ``Rays`` of L links.

    Attributes:
        powers: [L, C + 1], which sum to 1.
        phases: [L, C, R, 2, 2] in turns, from theta and phi at the array to those at the user.
        excess: [L] seconds.
        scale: [L, C]: ``s``, the share of a path's length that lies before its source.
        regions: [L, C + 1, 2]: the share of the array's width and of its height that sees a
            cluster, counted from the left and the bottom or, if negative, from the other edge.
    """

    powers: np.ndarray
    phases: np.ndarray
    excess: np.ndarray
    scale: np.ndarray
    regions: np.ndarray


def draw_extras(scenario: str, rays: Rays, positions: np.ndarray, draws: Draws) -> Extras:
    """For the links to ``positions`` [B, U, 3], drop by drop."""
    table, users = TABLES.get(scenario) or TABLES[scenario[:3]], positions.shape[1]

    def uniform(purpose: str, *shape: int) -> np.ndarray:
        return ops.to_numpy(draws.uniform(purpose, (users, *shape))).reshape(-1, *shape)

    direct = np.where(rays.los, rays.k_factor / (rays.k_factor + 1), 0)[:, None]
    powers = np.concatenate([direct, (1 - direct) * rays.powers], axis=1)

    apart = np.linalg.norm(positions[:, :, None, :2] - positions[:, None, :, :2], axis=-1)
    root = np.linalg.cholesky(np.exp(-apart / table.excess_distance) + 1e-9 * np.eye(users))
    normal = root @ special.ndtri(uniform("excess delay")).reshape(-1, users, 1)
    excess = 10 ** (table.excess[0] + table.excess[1] * normal.ravel())
    if (layout := LAYOUTS[scenario]).is_hall:
        excess = np.minimum(excess, 2 * max(layout.size) / SPEED_OF_LIGHT)

    scale = special.betaincinv(*table.beta, uniform("source", rays.powers.shape[1]))
    scale[ranks(rays.powers) < table.k1] = 1
    regions = _regions(table, powers, uniform("limit"), uniform("region", powers.shape[1], 5))
    phases = uniform("phases", *rays.xpr.shape[1:], 2, 2)
    return Extras(powers, phases, np.where(rays.los, 0, excess), scale, regions)


def ranks(powers: np.ndarray) -> np.ndarray:
    """0 for the strongest cluster of each link, and so on."""
    return np.argsort(np.argsort(-powers, kind="stable"))


def _regions(
    table: ScenarioTable, powers: np.ndarray, each: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """From uniform numbers for ``each`` link, and five for each cluster."""
    (mean, deviation), (a, b, r) = table.probability, table.share
    low, high = special.ndtr((np.array([0, 1]) - mean) / deviation)
    probability = mean + deviation * special.ndtri(low + (high - low) * each)
    below_db = 10 * np.log10(powers.max(axis=1, keepdims=True) / np.maximum(powers, 1e-30))
    share = (
        a * np.exp(-below_db / r) + b + table.share_variance**0.5 * special.ndtri(uniform[..., 0])
    )
    share = share.clip(_LEAST_SHARE, 1)
    width = share + (1 - share) * uniform[..., 1]
    regions = np.stack([width, share / width], -1) * np.where(uniform[..., 2:4] < 0.5, 1, -1)
    return np.where(uniform[..., 4:] < probability[:, None, None], regions, 1)
