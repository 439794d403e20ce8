"""Wavefronts: the path from each element to a point, in float64 at every precision."""

import dataclasses

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates, length
from xlsim.geometry.array import URA

MAX_WAVELENGTHS = 1e12  # farther out, float64 gives the phase to worse than 1e-3 rad


@dataclasses.dataclass(frozen=True)
class Wavefront:
    """The paths to N points. All tensors broadcast to [B, N, rows, columns] or to [B, N, 1, M].

    Attributes:
        path_length: Sets the phase.
        vector: From the element to the point, as x, y and z. With ``distance``, sets the gain.
    """

    path_length: Tensor
    vector: tuple[Tensor, Tensor, Tensor]
    distance: Tensor

    def flatten(self, x: Tensor, array: URA) -> Tensor:
        """A tensor shaped like ``path_length`` as [B, N, M]."""
        return ops.reshape(x, (-1, self.path_length.shape[1], array.num_elements))


def spherical(array: URA, points: Tensor) -> Wavefront:
    """The exact distance from every element to ``points`` [B, N, 3]."""
    x, y, z = coordinates(points[:, :, None, None])
    element_y, element_z = _element_coordinates(array)
    y, z = y - element_y, z - element_z
    distance = ops.sqrt(x * x + y * y + z * z)
    return Wavefront(distance, (x, y, z), distance)


def plane(array: URA, points: Tensor) -> Wavefront:
    """The far limit of ``spherical``: one direction and one gain for all elements."""
    x, y, z = coordinates(points[:, :, None, None])
    element_y, element_z = _element_coordinates(array)
    distance = length(points)[:, :, None, None]
    lead = y / distance * element_y + z / distance * element_z
    return Wavefront(distance - lead, (x, y, z), distance)


def path_rate(front: Wavefront, velocities: Tensor) -> Tensor:
    """How fast the distance grows, for points that move at ``velocities`` [B, N, 3]."""
    speeds = coordinates(velocities[:, :, None, None])
    along = sum(speed * part for speed, part in zip(speeds, front.vector, strict=True))
    return ops.broadcast_to(ops.ratio(along, front.distance), ops.shape(front.path_length))


def distance_to_panel(array: URA, points: Tensor) -> Tensor:
    """[B, N]: the distance to the rectangle that the elements span."""
    x, y, z = coordinates(points)
    y = ops.maximum(ops.abs(y) - float(array.column_y[-1]), 0.0)
    z = ops.maximum(ops.abs(z) - float(array.row_z[-1]), 0.0)
    return ops.root(x * x + y * y + z * z)


def _element_coordinates(array: URA) -> tuple[Tensor, Tensor]:
    """y and z of the elements: a row and a column, which saves eager code most of its work.

    XLA fuses the work anyway, and vectorises one long axis far better than two short ones.
    """
    y, z = np.meshgrid(array.column_y, array.row_z, sparse=not ops.is_compiling())
    if ops.is_compiling():
        y, z = y.reshape(1, -1), z.reshape(1, -1)
    return ops.convert(y), ops.convert(z)
