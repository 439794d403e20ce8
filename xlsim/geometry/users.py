"""Random drops of users in elevation clusters."""

import math
from typing import Any

import numpy as np

from xlsim.core import checks, ops
from xlsim.core.layer import Layer
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws, DropCounter
from xlsim.geometry.angles import to_cartesian


def cluster_labels(num_users: int, num_clusters: int) -> np.ndarray:
    """Blocks of ``ceil(U / clusters)`` users, or an even split if a cluster would be empty."""
    users = np.arange(num_users)
    labels = users // math.ceil(num_users / num_clusters)
    return labels if labels[-1] == num_clusters - 1 else users * num_clusters // num_users


class ClusteredUsers(Layer):
    """Drops of users that gather in elevation. Angles are in degrees.

    Args:
        num_users: Users in a drop.
        num_clusters: Clusters, each a block of consecutive users.
        distance: Ranges are uniform between this and twice this, in metres.
        azimuth_spread: Azimuths lie within plus and minus this.
        elevation_spread: The centre of a cluster is uniform within plus and minus this.
        cluster_spread: Standard deviation of the Gaussian elevations about that centre.
        azimuths: "random" (uniform) or "even" (evenly spaced, in user order).
        seed: Drop ``i`` depends on this and on ``i`` alone.
    """

    def __init__(
        self,
        num_users: int = 20,
        num_clusters: int = 2,
        distance: float = 750.0,
        azimuth_spread: float = 60.0,
        elevation_spread: float = 60.0,
        cluster_spread: float = 1.0,
        azimuths: str = "random",
        seed: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_users = checks.integer("num_users", num_users)
        self.num_clusters = checks.integer("num_clusters", num_clusters, at_most=self.num_users)
        self.distance = checks.number("distance", distance, above=0)
        self.azimuth_spread = checks.spread("azimuth_spread", azimuth_spread, 180)
        self.elevation_spread = checks.spread("elevation_spread", elevation_spread, 90)
        self.cluster_spread = checks.number("cluster_spread", cluster_spread, at_least=0)
        self.azimuths = checks.choice("azimuths", azimuths, ("random", "even"))
        self.seed = checks.seed(seed)
        self.counter = DropCounter()

    def call(self, batch_size: Any, first_drop: Any = None) -> tuple[Tensor, Tensor]:
        """Draw the next ``batch_size`` drops, or those numbered from ``first_drop``.

        Returns:
            Positions [B, U, 3] in metres, float64 at every precision, and clusters [B, U].
        """
        draws = Draws(self.seed, self.counter(batch_size, first_drop))
        users, labels = (self.num_users,), cluster_labels(self.num_users, self.num_clusters)
        distance = draws.uniform("user range", users, self.distance, 2 * self.distance)
        if self.azimuths == "random":
            azimuth = draws.uniform("user azimuth", users, -1, 1)
        else:
            azimuth = ops.convert(np.linspace(-1, 1, *users) if self.num_users > 1 else [0.0])
        centres = draws.uniform("cluster elevation", (self.num_clusters,), -1, 1)
        elevation = math.radians(self.elevation_spread) * ops.take(centres, labels, axis=1)
        elevation += math.radians(self.cluster_spread) * draws.normal("user elevation", users)
        positions = to_cartesian(distance, math.radians(self.azimuth_spread) * azimuth, elevation)
        return positions, ops.broadcast_to(ops.convert(labels, "int32"), ops.shape(distance))
