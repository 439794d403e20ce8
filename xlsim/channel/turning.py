"""Turn the antennas of each user by its orientation: TR 38.901, clause 7.1.3."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from xlsim.channel.polarization import Antenna
from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.geometry.orientation import RANDOM, UserOrientation


class UserPoses(NamedTuple):
    """The angles of some users in radians, as float64 tensors of one shape."""

    bearing: Tensor
    downtilt: Tensor
    slant: Tensor

    @classmethod
    def of(cls, orientation: UserOrientation, drops: Any, num_users: int) -> "UserPoses":
        """[B, U] for the ``drops`` [B], or [1, U] if no angle is random."""
        angles = [_angle(orientation, name, drops, num_users) for name in cls._fields]
        shape = (ops.shape(drops)[0] if orientation.is_random else 1, num_users)
        return cls(*(ops.broadcast_to(angle, shape) for angle in angles))

    def turned(self, antenna: Antenna) -> Antenna:
        """An antenna as each user holds it. Its axes and its offset get the users' axes first."""
        axes = ops.stack([self._turned_vector(column) for column in antenna.axes.T], -1)
        offset = None if antenna.offset is None else self._turned_vector(antenna.offset)
        return dataclasses.replace(antenna, axes=axes, offset=offset)

    def _turned_vector(self, vector: np.ndarray) -> Tensor:
        """[..., 3]: ``Rz(bearing) Ry(downtilt) Rx(slant) vector``, equation 7.1-4."""
        x, y, z = vector.tolist()
        y, z = _turned_in_plane(y, z, self.slant)
        z, x = _turned_in_plane(z, x, self.downtilt)
        x, y = _turned_in_plane(x, y, self.bearing)
        return ops.stack([x, y, z], -1)


def _angle(orientation: UserOrientation, name: str, drops: Any, num_users: int) -> Tensor:
    """One of the three angles in radians, in a shape that broadcasts to [B, U]."""
    given = getattr(orientation, name)
    if given == RANDOM:
        uniform = Draws(orientation.seed, drops).uniform(f"user {name}", (num_users,), -1, 1)
        if name == "downtilt":  # the arcsine spreads the users' fronts evenly over the sphere
            return ops.atan2(uniform, ops.sqrt(1 - uniform * uniform))
        return math.pi * uniform
    if isinstance(given, tuple) and len(given) != num_users:
        raise ValueError(
            f"user_orientation has a {name} for {len(given)} users, but there are {num_users}"
        )
    return ops.convert(np.radians(np.atleast_2d(given)), "float64")


def _turned_in_plane(first: Any, second: Any, angle: Tensor) -> tuple[Tensor, Tensor]:
    """Two coordinates of a vector that is turned from the first axis towards the second."""
    cos, sin = ops.cos(angle), ops.sin(angle)
    return cos * first - sin * second, sin * first + cos * second
