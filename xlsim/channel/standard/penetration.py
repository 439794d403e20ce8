"""Who is indoors or in a car, and what that costs: TR 38.901 V19.1.0, clauses 7.4.3 and 7.6.3.3.

This belongs to a user, not to a link. So it follows from the drop and the place where the user was
dropped, and neither the site nor its seed has a say.
"""

import math
from typing import NamedTuple

import numpy as np

from xlsim.channel.standard.draws import LinkDraws, split_mix_words
from xlsim.channel.standard.environment import Buildings, Environment, LinkEnds
from xlsim.geometry import buildings

WALL_KINDS_FROM_GHZ = 6.0  # below this, table 7.4.3-3 has one kind of wall
CAR_GHZ = (0.6, 60.0)  # where the loss of a car is known to hold
CAR_LOSS = {"plain": 9.0, "metallized": 20.0}  # the mean in dB, by its windows
HIGH_LOSS_SHARE = {"low": 0.0, "mixed": 0.5, "high": 1.0}  # of the buildings

_CAR_DEVIATION = 5.0  # dB
_PLAIN_WALL = 20.0  # dB, table 7.4.3-3
_LOSS_PER_METRE = 0.5  # dB, indoors
_MOST_DEPTH = 25.0  # metres from the outer wall
_PLACE_STEP = 0.01  # places are rounded to this, in metres, so that their last digits do not count

# Correlation distances in metres: table 7.6.3.1-2 and clause 7.6.3.3
_BUILDING_DISTANCE, _DEPTH_DISTANCE, _LOSS_DISTANCE = 50.0, 25.0, 10.0

# Table 7.4.3-1: a material's loss in dB is the first number, plus the second for each GHz.
_MATERIALS = {"glass": (2, 0.2), "coated glass": (25.4, 0.11), "concrete": (5, 4)}
_SLANT_INCIDENCE = 5.0  # dB


class Wall(NamedTuple):
    """A row of table 7.4.3-2: the share of each material, and the deviation of the loss in dB."""

    shares: dict[str, float]
    deviation: float

    def loss(self, ghz: float) -> float:
        """Equation 7.4-3, in dB."""
        let_through = 0.0
        for material, share in self.shares.items():
            constant, per_ghz = _MATERIALS[material]
            let_through += share * 10 ** (-(constant + per_ghz * ghz) / 10)
        return _SLANT_INCIDENCE - 10 * math.log10(let_through)


LOW_LOSS = Wall({"glass": 0.3, "concrete": 0.7}, deviation=4.4)
HIGH_LOSS = Wall({"coated glass": 0.7, "concrete": 0.3}, deviation=6.5)


class Penetration(NamedTuple):
    """Of L links."""

    depth: np.ndarray  # d2D-in in metres; 0 outdoors
    loss_db: np.ndarray  # of the wall and the depth, or of a car


def link_ends(
    settings: Buildings, drops: np.ndarray, positions: np.ndarray, dropped_at: np.ndarray
) -> LinkEnds:
    """The B U links to the users [B, U, 3] of some ``drops`` [B], drop by drop."""
    batch_size, num_users, _ = positions.shape
    ends = LinkEnds(
        drops=np.repeat(drops, num_users),
        users=np.tile(np.arange(num_users), batch_size),
        positions=positions.reshape(-1, 3),
        dropped_at=dropped_at.reshape(-1, 3),
        is_indoor=np.zeros(batch_size * num_users, bool),
    )
    if settings.indoor == 0:
        return ends
    if settings.is_consistent:
        lots = _user_draws(settings, ends).uniform("indoors", _BUILDING_DISTANCE)
        is_indoor = buildings.indoors_by_chance(
            settings.indoor, dropped_at, lots.reshape(batch_size, num_users)
        )
    else:
        is_indoor = buildings.indoors(settings.indoor, dropped_at)
    return ends._replace(is_indoor=is_indoor.ravel())


def draw_penetration(environment: Environment, ends: LinkEnds) -> Penetration:
    """The depths and the losses of the users of some links."""
    settings = environment.buildings
    depth = loss_db = np.zeros(len(ends.drops))
    if settings.in_car:
        loss_db = _car_loss(settings, _user_draws(settings, ends))
    if settings.indoor:
        has_kinds = environment.ghz >= WALL_KINDS_FROM_GHZ
        inside = _in_building(environment, ends) if has_kinds else _below_6_ghz(environment, ends)
        depth = np.where(ends.is_indoor, inside.depth, 0)
        loss_db = np.where(ends.is_indoor, inside.loss_db, loss_db)
    return Penetration(depth, loss_db)


def _in_building(environment: Environment, ends: LinkEnds) -> Penetration:
    """Table 7.4.3-2, as if all users were indoors."""
    settings, ghz = environment.buildings, environment.ghz
    draws = _user_draws(settings, ends)
    depth = _MOST_DEPTH * draws.uniform("depth", _DEPTH_DISTANCE, 2).min(axis=1)
    is_high = draws.uniform("wall kind", _BUILDING_DISTANCE) < HIGH_LOSS_SHARE[settings.wall_loss]
    scatter = draws.changed(layers=is_high.astype(int)).normal("wall loss", _LOSS_DISTANCE)
    low, high = (wall.loss(ghz) + wall.deviation * scatter for wall in (LOW_LOSS, HIGH_LOSS))
    return Penetration(depth, np.where(is_high, high, low) + _LOSS_PER_METRE * depth)


def _below_6_ghz(environment: Environment, ends: LinkEnds) -> Penetration:
    """Table 7.4.3-3, which draws a depth for each link and not for each user."""
    depth = _MOST_DEPTH * environment.draws(ends).uniform("depth", _DEPTH_DISTANCE)
    return Penetration(depth, _PLAIN_WALL + _LOSS_PER_METRE * depth)


def _car_loss(settings: Buildings, draws: LinkDraws) -> np.ndarray:
    """Equation 7.4-4, as if all users were outdoors. A car counts as a small building."""
    outdoor_share = 1 - settings.indoor
    is_in_car = outdoor_share * draws.uniform("car", _LOSS_DISTANCE) < settings.in_car
    scatter = _CAR_DEVIATION * draws.normal("car loss", _LOSS_DISTANCE)
    return np.where(is_in_car, CAR_LOSS[settings.car_windows] + scatter, 0)


def _user_draws(settings: Buildings, ends: LinkEnds) -> LinkDraws:
    """Random numbers that go by a user's place, and so are the same for all sites."""
    steps = np.round(ends.dropped_at / _PLACE_STEP).astype(np.int64).view(np.uint64)
    labels = np.zeros(len(steps), np.uint64)
    for coordinate in steps.T:
        labels = split_mix_words(labels, coordinate)
    places, layers = ends.dropped_at[:, :2], np.zeros(len(steps), int)
    return LinkDraws(
        settings.seed, "buildings ", ends.drops, labels, places, layers, settings.is_consistent
    )
