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

_PAPER_USERS = 20  # as in the reference of ClusteredUsers


class Users(RandomPart):
    """The base class of layers that drop users at random. A subclass writes ``place``.

    Args:
        num_users: Users in a drop.
        seed: Drop ``i`` depends on this and on ``i`` alone.

    Call:
        batch_size: The number of drops, B.
        first_drop: The number of the first. None: the next drops.

    Returns:
        Positions [B, U, 3] in metres, float64 at every precision, and clusters [B, U] int32.

    Example:
        >>> import xlsim
        >>> class InACube(xlsim.Users):
        ...     def place(self, draws):
        ...         return draws.uniform("position", (self.num_users, 3), 10, 20)
        >>> positions, clusters = InACube(num_users=4)(batch_size=2)
        >>> tuple(positions.shape), tuple(clusters.shape)
        ((2, 4, 3), (2, 4))
    """

    method = "place"
    stream = "users "

    def __init__(self, num_users: Count = _PAPER_USERS, seed: Seed = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_users = num_users
        self.seed = seed

    def place(self, draws: Draws) -> Any:
        """Positions [B, U, 3] in metres, or a pair of them and clusters [B, U] or [U]."""
        raise NotImplementedError(f"{type(self).__name__} must define place(self, draws)")

    @property
    def is_random(self) -> bool:
        return True

    def call(self, batch_size: Any, first_drop: Any = None) -> tuple[Tensor, Tensor]:
        """The positions and clusters of the next drops, or of those from ``first_drop`` on."""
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
    fills_every_cluster = labels[-1] == num_clusters - 1
    return labels if fills_every_cluster else users * num_clusters // num_users


class ClusteredUsers(Users):
    """Users that gather in clusters of elevation, as on the floors of a building.

        position = centre + r (cos(el) cos(az), cos(el) sin(az), sin(el))

    The range r and the azimuth are uniform. The elevation is Gaussian about that of the user's
    cluster. One who would pass the zenith or the nadir is mirrored in the upright plane across the
    bearing, so that its azimuth stays within the spread. Angles are in degrees.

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

    Returns:
        From a call with a batch size B: positions [B, U, 3] in metres, and clusters [B, U].

    Reference:
        L. N. Ribeiro, S. Schwarz and M. Haardt, "Low-Complexity Zero-Forcing Precoding for XL-MIMO
        Transmissions", EUSIPCO 2021, arXiv:2103.00971.

    Example:
        >>> import xlsim
        >>> positions, clusters = xlsim.ClusteredUsers(num_users=6, num_clusters=2)(batch_size=1)
        >>> tuple(positions.shape), xlsim.to_numpy(clusters).tolist()
        ((1, 6, 3), [[0, 0, 0, 1, 1, 1]])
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
        self.num_clusters = num_clusters
        self.distance = distance
        self.azimuth_spread = azimuth_spread
        self.elevation_spread = elevation_spread
        self.cluster_spread = cluster_spread
        self.azimuths = azimuths
        self.centre = centre
        self.bearing = bearing

    def place(self, draws: Draws) -> tuple[Tensor, np.ndarray]:
        labels = cluster_labels(self.num_users, self.num_clusters)
        ranges = draws.uniform("user range", (self.num_users,), self.distance, 2 * self.distance)
        azimuths, elevations = self._azimuths(draws), self._elevations(draws, labels)
        # Past the zenith a user would face away from the bearing, so it is mirrored to the front.
        mirrored = math.pi + 2 * math.radians(self.bearing) - azimuths
        azimuths = ops.where(ops.cos(elevations) < 0, mirrored, azimuths)
        return to_cartesian(ranges, azimuths, elevations) + ops.convert(self.centre), labels

    def _azimuths(self, draws: Draws) -> Tensor:
        """[B, U] or [U], in radians."""
        if self.azimuths == "random":
            in_spreads = draws.uniform("user azimuth", (self.num_users,), -1, 1)
        elif self.num_users == 1:
            in_spreads = ops.convert([0.0])
        else:
            in_spreads = ops.convert(np.linspace(-1, 1, self.num_users))
        return math.radians(self.azimuth_spread) * in_spreads + math.radians(self.bearing)

    def _elevations(self, draws: Draws, labels: np.ndarray) -> Tensor:
        """[B, U] in radians."""
        clusters = draws.uniform("cluster elevation", (self.num_clusters,), -1, 1)
        of_cluster = math.radians(self.elevation_spread) * ops.take(clusters, labels, axis=1)
        deviations = draws.normal("user elevation", (self.num_users,))
        return of_cluster + math.radians(self.cluster_spread) * deviations
