"""Spherical coordinates, in radians: azimuth from +x towards +y, elevation ``asin(z / r)``."""

from xlsim.core import ops
from xlsim.core.ops import Tensor


def coordinates(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """[..., 3] to x, y and z."""
    x, y, z = ops.unstack(points, axis=-1)
    return x, y, z


def length(vectors: Tensor) -> Tensor:
    """[..., 3] to the Euclidean norm."""
    return ops.root(ops.sum(vectors * vectors, -1))


def to_cartesian(distance: Tensor, azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Three tensors [...] to points [..., 3]."""
    ground = distance * ops.cos(elevation)
    x = ground * ops.cos(azimuth)
    y = ground * ops.sin(azimuth)
    z = distance * ops.sin(elevation)
    return ops.stack([x, y, z], -1)


def direction(x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """The azimuth and elevation of a vector."""
    return ops.atan2(y, x), ops.atan2(z, ops.root(x * x + y * y))
