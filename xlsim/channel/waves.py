"""Wavefronts: the path from each element to a point, in float64 at every precision.

All points and vectors here are in the array's frame.
"""

import functools
import math

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates, length
from xlsim.geometry.array import URA
from xlsim.geometry.base import AntennaArray

MAX_WAVELENGTHS = 1e12  # farther out, float64 gives the phase to worse than 1e-3 rad

Vector = tuple[Tensor, Tensor, Tensor]  # x, y and z, which may differ in shape


class Wavefront:
    """The paths to N points. Tensors broadcast to [B, N, rows, columns] or [B, N, 1, places].

    Attributes:
        path_length: Sets the phase.
        vector: From the element to the point. With ``distance``, sets the gain.
        sizes: Of ``path_length``, after the drops.
    """

    def __init__(self, path_length: Tensor, vector: Vector, distance: Tensor) -> None:
        self.path_length, self.vector, self.distance = path_length, vector, distance
        self.sizes = tuple(path_length.shape[1:])

    def phasor(self, wavelength: float, real_dtype: str) -> Tensor:
        """``exp(-j 2 pi path_length / wavelength)``."""
        return ops.phasor(self.path_length * (-1 / wavelength), real_dtype)

    def flatten(self, x: Tensor, array: AntennaArray) -> Tensor:
        """A tensor shaped like ``path_length`` as [B, N, M], the same for both polarisations."""
        return self.join([x] * array.num_polarizations)

    def join(self, ports: list[Tensor]) -> Tensor:
        """[B, N, M], from a tensor shaped like ``path_length`` for each polarisation."""
        points, rows, columns = self.sizes
        ports = [ops.reshape(x, (-1, points, rows * columns)) for x in ports]
        return ports[0] if len(ports) == 1 else ops.concatenate(ports, -1)

    def filled(self, x: Tensor) -> Tensor:
        """A real tensor broadcast to the shape of ``path_length``."""
        return ops.broadcast_to(x, ops.shape(self.path_length))


class _Sphere(Wavefront):
    """A front whose distances, which take twice the memory of ``h``, are formed only if needed."""

    def __init__(self, vector: Vector) -> None:
        x, y, z = self.vector = vector
        self._squares = x * x + y * y, z * z
        self.sizes = np.broadcast_shapes(*(tuple(x.shape[1:]) for x in self._squares))

    @functools.cached_property
    def distance(self) -> Tensor:
        return ops.sqrt(self._squares[0] + self._squares[1])

    @property
    def path_length(self) -> Tensor:
        return self.distance

    def phasor(self, wavelength: float, real_dtype: str) -> Tensor:
        entries = (self._squares[0].shape[0] or 0) * math.prod(self.sizes)
        rate = ops.convert([-1 / wavelength])  # PyTorch's compiler would read a scalar back
        return ops.compiled(_wave, entries)(*self._squares, rate, real_dtype)


def _wave(*arguments: Tensor) -> Tensor:
    return ops.fused_complex(_wave_parts, *arguments)


def _wave_parts(first: Tensor, second: Tensor, rate: Tensor, dtype: str) -> tuple[Tensor, Tensor]:
    return ops.circle(ops.sqrt(first + second) * rate, dtype)


def spherical(array: AntennaArray, points: Tensor, aside: Tensor | None = None) -> Wavefront:
    """The exact distance from every element to ``points`` [B, N, 3], each moved ``aside``."""
    points = points if aside is None else points + aside
    pairs = zip(coordinates(points[:, :, None, None]), _places(array), strict=True)
    x, y, z = (point if place is None else point - place for point, place in pairs)
    return _Sphere((x, y, z))


def plane(array: AntennaArray, points: Tensor, aside: Tensor | None = None) -> Wavefront:
    """The far limit of ``spherical``: one direction and one gain for all elements."""
    vector, distance = coordinates(points[:, :, None, None]), length(points)[:, :, None, None]
    pairs = zip(vector, _places(array), strict=True)
    lead = sum(part / distance * place for part, place in pairs if place is not None)
    if aside is not None:
        lead -= dot(vector, coordinates(aside)) / distance
    return Wavefront(distance - lead, vector, distance)


def dot(first: Vector, second: Vector) -> Tensor:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def path_rate(front: Wavefront, velocities: Tensor) -> Tensor:
    """How fast the distance grows, for points that move at ``velocities`` [B, N, 3]."""
    along = dot(coordinates(velocities[:, :, None, None]), front.vector)
    return front.filled(ops.ratio(along, front.distance))


def clearance(array: AntennaArray, points: Tensor) -> Tensor:
    """[B, N]: the distance to the rectangle that a URA spans, else to the centre or an element."""
    if not isinstance(array, URA):
        return ops.minimum(ops.min(spherical(array, points).distance, (2, 3)), length(points))
    x, y, z = coordinates(points)
    y = ops.maximum(ops.abs(y) - float(array.column_y[-1]), 0.0)
    z = ops.maximum(ops.abs(z) - float(array.row_z[-1]), 0.0)
    return ops.root(x * x + y * y + z * z)


def _places(array: AntennaArray) -> Vector:
    """x, y and z of the elements. A URA's are None, a row and a column: far less eager work.

    XLA fuses the work anyway, and vectorises one long axis far better than two short ones.
    """
    if not isinstance(array, URA):
        return coordinates(ops.convert(array.offsets, "float64")[None])  # type: ignore[attr-defined]
    y, z = np.meshgrid(array.column_y, array.row_z, sparse=not ops.is_compiling())
    if ops.is_compiling():
        y, z = y.reshape(1, -1), z.reshape(1, -1)
    return None, ops.convert(y), ops.convert(z)
