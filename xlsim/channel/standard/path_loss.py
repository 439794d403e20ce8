"""The chance of a line of sight, and the path loss: TR 38.901 V19.1.0, clauses 7.4.1 and 7.4.2.

Lengths are in metres, carriers in GHz and losses in dB. Arrays have one entry for each link.
"""

import math
from typing import NamedTuple

import numpy as np

from xlsim.geometry.scenarios import CLUTTERS, Clutter, family, full_name

LOW_ENVIRONMENT = 1.0  # the effective height of the environment, but for high users in UMa

_ALWAYS_IN_SIGHT = 18.0  # the distance up to which an outdoor link is
_LIGHT_SPEED = 0.3  # in metres per nanosecond, rounded as in note 1 of table 7.4.1-1


class LinkGeometry(NamedTuple):
    """Where the users of some links stand, seen from the mast."""

    ground_distance: np.ndarray
    user_height: np.ndarray
    mast_height: float

    @classmethod
    def of(cls, mast: tuple[float, ...], positions: np.ndarray) -> "LinkGeometry":
        ground_distance = np.linalg.norm(positions[:, :2] - mast[:2], axis=-1)
        return cls(ground_distance, positions[:, 2], mast[2])

    @property
    def distance(self) -> np.ndarray:
        return np.hypot(self.ground_distance, self.mast_height - self.user_height)


class LossLaw(NamedTuple):
    """A formula of table 7.4.1-1, with the deviation of its shadow fading.

    loss = constant + per_distance log10(d3D) + per_carrier log10(fc) + per_height (hUT - 1.5)
    """

    constant: float
    per_distance: float
    per_carrier: float
    shadowing: float
    per_height: float = 0.0

    def loss(self, geometry: LinkGeometry, ghz: float) -> np.ndarray:
        return (
            self.constant
            + self.per_distance * np.log10(geometry.distance)
            + self.per_carrier * math.log10(ghz)
            + self.per_height * (geometry.user_height - 1.5)
        )


_LOS_LAWS = {
    "umi": LossLaw(32.4, 21, 20, shadowing=4),
    "uma": LossLaw(28.0, 22, 20, shadowing=4),
    "inh": LossLaw(32.4, 17.3, 20, shadowing=3),
    "inf": LossLaw(31.84, 21.5, 19, shadowing=4.3),
}
_NLOS_LAWS = {
    "umi": LossLaw(22.4, 35.3, 21.3, shadowing=7.82, per_height=-0.3),
    "uma": LossLaw(13.54, 39.08, 20, shadowing=6, per_height=-0.6),
    "inh": LossLaw(17.3, 38.3, 24.9, shadowing=8.03),
    "inh_mixed": LossLaw(17.3, 38.3, 24.9, shadowing=8.03),
    "inf_sl": LossLaw(33, 25.5, 20, shadowing=5.7),
    "inf_dl": LossLaw(18.6, 35.7, 20, shadowing=7.2),
    "inf_sh": LossLaw(32.4, 23.0, 20, shadowing=5.9),
    "inf_dh": LossLaw(33.63, 21.9, 20, shadowing=4.0),
    "inf_hh": _LOS_LAWS["inf"],  # the table has none, since all its links are in sight
}
_FAR_SLOPE = 40  # per decade of distance, beyond the breakpoint


def path_loss(
    scenario: str,
    ghz: float,
    geometry: LinkGeometry,
    in_sight: np.ndarray,
    environment_height: np.ndarray | float = LOW_ENVIRONMENT,
) -> np.ndarray:
    """Table 7.4.1-1. For an indoor user, ``in_sight`` is that of the link's outdoor part."""
    law = _LOS_LAWS[family(scenario)]
    with_sight = law.loss(geometry, ghz)
    if scenario in ("umi", "uma"):
        # The table's PL2 is PL1, made steeper from the direct distance of the breakpoint on.
        mast, user = geometry.mast_height, geometry.user_height
        turn = 4 * (mast - environment_height) * (user - environment_height) * ghz / _LIGHT_SPEED
        beyond = np.log10(geometry.distance / np.hypot(turn, mast - user))
        steeper = with_sight + (_FAR_SLOPE - law.per_distance) * beyond
        with_sight = np.where(geometry.ground_distance > turn, steeper, with_sight)

    without = np.maximum(with_sight, _NLOS_LAWS[full_name(scenario)].loss(geometry, ghz))
    if scenario == "inf_dl":
        without = np.maximum(without, _NLOS_LAWS["inf_sl"].loss(geometry, ghz))
    return np.where(in_sight, with_sight, without)


def shadowing_deviation(scenario: str, in_sight: np.ndarray) -> np.ndarray:
    """Table 7.4.1-1, for links that cross no outer wall."""
    with_sight, without = _LOS_LAWS[family(scenario)], _NLOS_LAWS[full_name(scenario)]
    return np.where(in_sight, with_sight.shadowing, without.shadowing)


def uma_environment_height(geometry: LinkGeometry, uniform: np.ndarray) -> np.ndarray:
    """Note 1 of table 7.4.1-1, from two ``uniform`` numbers for each link, [L, 2].

    It is 1 m with the chance ``1 / (1 + C)``, and else one of 12, 15, ..., hUT - 1.5 m.
    """
    num_choices = np.maximum((geometry.user_height - 1.5 - 12) // 3 + 1, 1)
    roof = 12 + 3 * np.floor(uniform[:, 1] * num_choices)
    is_low = uniform[:, 0] < 1 / (1 + _high_user_term(geometry))
    return np.where(is_low, LOW_ENVIRONMENT, roof)


def los_probability(scenario: str, geometry: LinkGeometry) -> np.ndarray:
    """Table 7.4.2-1. For an indoor user, the ground distance must be that to its outer wall."""
    distance = geometry.ground_distance
    if scenario == "umi":
        return _in_streets(distance, decay=36)
    if scenario == "uma":
        return np.minimum(_in_streets(distance, decay=63) * (1 + _high_user_term(geometry)), 1)
    if scenario == "inh":
        near = np.exp(-np.maximum(distance - 5, 0) / 70.8)
        return np.where(distance <= 49, near, 0.54 * np.exp(-(distance - 49) / 211.7))
    if scenario == "inh_mixed":
        near = np.exp(-np.maximum(distance - 1.2, 0) / 4.7)
        return np.where(distance < 6.5, near, 0.32 * np.exp(-(distance - 6.5) / 32.6))
    if scenario == "inf_hh":
        return np.ones_like(distance)
    return _in_factory(CLUTTERS[full_name(scenario)], geometry)


def _in_streets(distance: np.ndarray, decay: float) -> np.ndarray:
    near_share = _ALWAYS_IN_SIGHT / np.maximum(distance, _ALWAYS_IN_SIGHT)
    return near_share + np.exp(-distance / decay) * (1 - near_share)


def _high_user_term(geometry: LinkGeometry) -> np.ndarray:
    """``C(d2D, hUT)``, by which users above 13 m are more often in sight in UMa."""
    distance = geometry.ground_distance
    of_distance = 5 / 4 * (distance / 100) ** 3 * np.exp(-distance / 150)
    of_height = (np.maximum(geometry.user_height - 13, 0) / 10) ** 1.5
    return np.where(distance > _ALWAYS_IN_SIGHT, of_height * of_distance, 0)


def _in_factory(clutter: Clutter, geometry: LinkGeometry) -> np.ndarray:
    """Each ``clutter.size`` of the way through the clutter is free with the chance 1 - density."""
    through_clutter = geometry.ground_distance
    if clutter.is_below_mast:
        # The share of the line below the clutter's top: (hc - hUT) / (hBS - hUT)
        lower_end = np.minimum(geometry.user_height, geometry.mast_height)
        rise = np.maximum(abs(geometry.mast_height - geometry.user_height), 1e-9)
        through_clutter = through_clutter * np.clip((clutter.height - lower_end) / rise, 0, 1)
    return (1 - clutter.density) ** (through_clutter / clutter.size)
