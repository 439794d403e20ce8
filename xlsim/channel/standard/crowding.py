"""Whether users stand so close that their rays should be alike.

Any long run has some close pairs by chance, and they move no statistic. So this asks for a share of
all users that is far above what the standard's sparse drops give.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xlsim.channel.standard.environment import Environment, LinkEnds
from xlsim.channel.standard.tables import LOS

WARNING = (
    "many users stand so close to another that they would meet nearly the same rays, but each gets "
    "its own, which makes them too easy to tell apart; set spatial_consistency=True"
)


class _Crowd(NamedTuple):
    """More than a ``share`` of the users, and at least ``least``, have a neighbour in ``reach``."""

    reach: float  # in correlation distances of the rays
    share: float
    least: int


_CROWDS = (
    _Crowd(reach=0.01, share=0.02, least=2),
    _Crowd(reach=0.1, share=0.1, least=10),
    _Crowd(reach=0.2, share=0.5, least=2),
)


def needs_consistency(environment: Environment, ends: LinkEnds) -> bool:
    """Whether the users of some whole drops have rays of their own, and form any of the crowds."""
    if environment.is_consistent or not environment.fast_fading:
        return False
    places = ends.dropped_at[:, :2] / environment.table.distance["rays"][LOS]
    # Other drops and other floors are at least 1 away, and so out of reach.
    rows = np.cumsum(ends.users == 0)
    floors = np.maximum(ends.storeys, 1)
    points = np.column_stack([places, rows, floors])
    distances, _ = KDTree(points).query(points, k=2)
    to_neighbour = distances[:, 1]  # the nearest point is the user itself
    for crowd in _CROWDS:
        count = np.sum(to_neighbour < crowd.reach)
        if count >= crowd.least and count > crowd.share * len(points):
            return True
    return False
