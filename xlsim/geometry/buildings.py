"""Who is indoors, in the outdoor scenarios of TR 38.901.

``SectorUsers`` and ``TR38901Channel`` are both given the share of indoor users, and pass nothing to
each other but positions. They agree because both put ``num_indoors`` users of every drop indoors:

- ``SectorUsers`` picks that many at random, and gives each a floor, which may be the ground floor.
- The channel takes all users above the ground floor, and fills the count with others. It picks
  those by their places, so their order, the cell and the channel's seed have no say.

Positions from elsewhere that all lie on the ground get the same share. With spatial consistency,
neighbours must be indoors together, so the count holds only on average.
"""

import math

import numpy as np

from xlsim.core import ops
from xlsim.core.randomness import split_mix

FLOOR_HEIGHT = 3.0  # in metres, table 7.2-1
_PLACE_STEP = 0.01  # places are rounded to this, in metres, so that their last digits do not count


def num_indoors(share: float, num_users: int) -> int:
    """The ``share`` of the users of a drop, rounded to whole ones."""
    return math.floor(share * num_users + 0.5)


def is_upstairs(positions: np.ndarray) -> np.ndarray:
    """[B, U] bool: whether a user stands above the ceiling of a ground floor."""
    return positions[..., 2] >= FLOOR_HEIGHT


def indoors(share: float, dropped_at: np.ndarray) -> np.ndarray:
    """[B, U] bool: who is indoors, of the users that were dropped at some places [B, U, 3].

    With a ``share`` of 0 nobody is, at any height. With any other all who stand upstairs are, even
    if they are more than the share.
    """
    if share == 0:
        return np.zeros(dropped_at.shape[:2], bool)
    upstairs = is_upstairs(dropped_at)
    queue = np.lexsort((_lots(dropped_at), ~upstairs))  # those upstairs first, then by lot
    place_in_queue = np.argsort(queue)
    return upstairs | (place_in_queue < num_indoors(share, dropped_at.shape[1]))


def indoors_by_chance(share: float, dropped_at: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """As ``indoors``, but users on the ground go in by their ``lots`` [B, U], from 0 to 1."""
    upstairs = is_upstairs(dropped_at)
    num_users, num_upstairs = upstairs.shape[1], upstairs.sum(axis=1, keepdims=True)
    chance = (share * num_users - num_upstairs) / np.maximum(num_users - num_upstairs, 1)
    return upstairs | (lots < chance)


def _lots(positions: np.ndarray) -> np.ndarray:
    """[B, U] int64: a random number for each user, which follows from its x and y alone."""
    steps = np.round(positions / _PLACE_STEP).astype(np.int64)
    east, north = ops.convert(steps[..., 0]), ops.convert(steps[..., 1])
    return ops.to_numpy(split_mix(split_mix(ops.convert(0, "int64"), east), north))
