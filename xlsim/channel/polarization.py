"""The direction of an antenna's field. Two antennas couple by the dot product of theirs.

That product is the line-of-sight term of 3GPP TR 38.901, equation 7.5-29, written without angles.
All vectors are in the frame of the base station's array.
"""

import dataclasses
from typing import Any

import numpy as np

from xlsim.channel.waves import Vector, Wavefront, dot
from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates
from xlsim.geometry.base import AntennaArray

_NUDGE = 1e-12  # along an antenna's own axis its field has no direction; take that at azimuth 0


@dataclasses.dataclass(frozen=True, eq=False)
class Antenna:
    """One antenna of a user, in the site's frame.

    Attributes:
        offset: [3] from the user's position, or None for none.
        axes: [3, 3]: its front, side and up as columns.
        slant: In degrees. None leaves it to the channel.
    """

    offset: np.ndarray | None = None
    axes: np.ndarray = dataclasses.field(default_factory=lambda: np.eye(3))
    slant: float | None = None


def antennas_of(array: AntennaArray) -> list[Antenna]:
    """The antennas of a user that carries an array, in the order of its elements."""
    axes = np.broadcast_to(array.rotation @ array.element_axes, (array.num_places, 3, 3))
    ports: Any = array.slants or [None]
    slants = [x for port in ports for x in np.broadcast_to(port, len(axes))]
    return [
        Antenna(offset, axes[index % len(axes)], slant)
        for index, (offset, slant) in enumerate(zip(array.positions, slants, strict=True))
    ]


def sphere_axes(axes: np.ndarray, vector: Vector) -> tuple[Vector, Vector]:
    """The unit vectors theta and phi in the direction ``vector``, of frames [..., 3, 3]."""
    ahead, up = (coordinates(ops.convert(axes[..., axis])) for axis in (0, 2))
    along = _unit(vector)
    phi = _unit(_cross(up, _mixed(1.0, along, _NUDGE, ahead)))
    return _cross(phi, along), phi


def aperture_axes(axes: np.ndarray) -> tuple[Vector, Vector]:
    """Those two at broadside, which an aperture's current follows."""
    return coordinates(ops.convert(-axes[..., 2])), coordinates(ops.convert(axes[..., 1]))


def slanted(theta: Vector, phi: Vector, slant: Any) -> Vector:
    """``cos(slant) theta + sin(slant) phi``: model 2 of TR 38.901, clause 7.3.2."""
    cos, sin = (ops.convert(part(np.radians(slant))) for part in (np.cos, np.sin))
    return _mixed(cos, theta, sin, phi)


def element_fields(array: AntennaArray, front: Wavefront, is_aperture: bool) -> list[Vector]:
    """The field of each port along the paths of ``front``.

    An aperture's current has one direction in its plane, and only the part across a path radiates.
    That vector is returned whole: the dot product with a field that is across the path drops the
    rest.
    """
    axes = array.element_axes
    theta, phi = aperture_axes(axes) if is_aperture else sphere_axes(axes, front.vector)
    return [slanted(theta, phi, slant) for slant in array.slants]


def user_field(array: AntennaArray, antenna: Antenna, vector: Vector) -> Vector:
    """The field of a user's antenna for a path that reaches it along ``vector``."""
    backwards = -vector[0], -vector[1], -vector[2]
    return slanted(*sphere_axes(array.rotation.T @ antenna.axes, backwards), antenna.slant)


def _mixed(a: Tensor, first: Vector, b: Tensor, second: Vector) -> Vector:
    x, y, z = (a * one + b * other for one, other in zip(first, second, strict=True))
    return x, y, z


def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def _unit(vector: Vector) -> Vector:
    factor = ops.inverse_root(dot(vector, vector))
    return factor * vector[0], factor * vector[1], factor * vector[2]
