"""Random drops of users."""

import math
from typing import Annotated, Any

import numpy as np

from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.part import RandomPart
from xlsim.core.randomness import Draws
from xlsim.core.settings import AtMost, Choice, Count, Length, Number, Seed
from xlsim.core.traits import Traits
from xlsim.geometry.angles import to_cartesian
from xlsim.geometry.base import ZEROS, Position

_PAPER_USERS = 20


class Users(RandomPart):
    """Drops of users. A subclass writes ``place``.

    Args:
        num_users: Users in a drop.
        seed: Drop ``i`` depends on this and on ``i`` alone.
    """

    method, stream = "place", "users "

    def __init__(self, num_users: Count = _PAPER_USERS, seed: Seed = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_users, self.seed = num_users, seed

    def place(self, draws: Draws) -> Any:
        """Positions [B, U, 3] in metres, or a pair of them and clusters [B, U] or [U]."""
        raise NotImplementedError(f"{type(self).__name__} must define place(self, draws)")

    @property
    def is_random(self) -> bool:
        return True

    def call(self, batch_size: Any, first_drop: Any = None) -> tuple[Tensor, Tensor]:
        """Draw the next ``batch_size`` drops, or those numbered from ``first_drop``.

        Returns:
            Positions [B, U, 3] in metres, float64 at every precision, and clusters [B, U].
        """
        draws: Any = self._draws(batch_size, first_drop)
        found = self._invoke(self.place, draws)
        positions, clusters = found if isinstance(found, tuple) else (found, [0] * self.num_users)
        name = f"the result of {type(self).__name__}.place"
        positions = ops.convert(positions)
        num_drops = draws.drops.shape[0]
        tensors.shaped(name, positions, "float64", drops=num_drops, num_users=self.num_users, xyz=3)
        positions = tensors.as_positions(positions, name=name)  # warns of float32 at map size
        return positions, ops.cast(tensors.per_user("clusters", clusters, positions), "int32")


def cluster_labels(num_users: int, num_clusters: int) -> np.ndarray:
    """Blocks of ``ceil(U / clusters)`` users, or an even split if a cluster would be empty."""
    users = np.arange(num_users)
    labels = users // math.ceil(num_users / num_clusters)
    return labels if labels[-1] == num_clusters - 1 else users * num_clusters // num_users


class ClusteredUsers(Users):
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
        centre: The point of the site from which ranges and angles count.
        bearing: The direction of azimuth 0, from +x towards +y.
    """

    traits = Traits(rows_independent=True)

    stream = ""

    def __init__(
        self,
        num_users: Count = _PAPER_USERS,
        num_clusters: Annotated[Count, AtMost("num_users")] = 2,
        distance: Length = 750.0,
        azimuth_spread: Annotated[float, Number("deg", at_least=0, at_most=180)] = 60.0,
        elevation_spread: Annotated[float, Number("deg", at_least=0, at_most=90)] = 60.0,
        cluster_spread: Annotated[float, Number("deg", at_least=0)] = 1.0,
        azimuths: Annotated[str, Choice("random", "even")] = "random",
        seed: Seed = 1,
        centre: Position = ZEROS,
        bearing: Annotated[float, Number("deg", at_least=-360, at_most=360)] = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(num_users, seed, **kwargs)
        self.num_clusters, self.distance, self.azimuths = num_clusters, distance, azimuths
        self.azimuth_spread, self.elevation_spread = azimuth_spread, elevation_spread
        self.cluster_spread, self.centre, self.bearing = cluster_spread, centre, bearing

    def place(self, draws: Draws) -> tuple[Tensor, np.ndarray]:
        users, labels = (self.num_users,), cluster_labels(self.num_users, self.num_clusters)
        distance = draws.uniform("user range", users, self.distance, 2 * self.distance)
        if self.azimuths == "random":
            azimuth = draws.uniform("user azimuth", users, -1, 1)
        else:
            azimuth = ops.convert(np.linspace(-1, 1, *users) if self.num_users > 1 else [0.0])
        centres = draws.uniform("cluster elevation", (self.num_clusters,), -1, 1)
        elevation = math.radians(self.elevation_spread) * ops.take(centres, labels, axis=1)
        elevation += math.radians(self.cluster_spread) * draws.normal("user elevation", users)
        azimuth = math.radians(self.azimuth_spread) * azimuth + math.radians(self.bearing)
        return to_cartesian(distance, azimuth, elevation) + ops.convert(self.centre), labels
