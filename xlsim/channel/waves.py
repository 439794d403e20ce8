"""Wavefronts: the path from each element to a point, in float64 at every precision.

All points and vectors here are in the array's frame.
"""

import functools
import math
from typing import Any

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates, length
from xlsim.geometry.array import URA
from xlsim.geometry.base import AntennaArray

MAX_WAVELENGTHS = 1e12  # farther out, float64 gives the phase to worse than 1e-3 rad

Vector = tuple[Tensor, Tensor, Tensor]  # x, y and z, which may differ in shape


class Wavefront:
    """The paths from all elements to N points in each of B drops.

    Its tensors broadcast to [B, N, rows, columns] for a rectangle in eager code, and otherwise to
    [B, N, 1, places]. ``flatten`` turns either into [B, N, M].

    Attributes:
        path_length: In metres. It sets the phase.
        vector: From the element to the point. With its length ``distance`` it sets the gain.
        sizes: Of ``path_length``, without the drops.
    """

    def __init__(self, path_length: Tensor, vector: Vector, distance: Tensor) -> None:
        self.path_length = path_length
        self.vector = vector
        self.distance = distance
        self.sizes = tuple(path_length.shape[1:])

    def phasor(self, wavelength: float, real_dtype: str) -> Tensor:
        """``exp(-j 2 pi path_length / wavelength)``."""
        return ops.phasor(self.path_length * (-1 / wavelength), real_dtype)

    def flatten(self, values: Tensor, array: AntennaArray) -> Tensor:
        """A tensor shaped like ``path_length`` as [B, N, M], the same for both polarisations."""
        return self.join([values] * array.num_polarizations)

    def join(self, ports: list[Tensor]) -> Tensor:
        """[B, N, M], from a tensor shaped like ``path_length`` for each polarisation."""
        num_points, rows, columns = self.sizes
        ports = [ops.reshape(port, (-1, num_points, rows * columns)) for port in ports]
        return ports[0] if len(ports) == 1 else ops.concatenate(ports, -1)

    def filled(self, values: Tensor) -> Tensor:
        """A real tensor broadcast to the shape of ``path_length``."""
        return ops.broadcast_to(values, ops.shape(self.path_length))


class _SphericalFront(Wavefront):
    """A front whose distances, which take twice the memory of ``h``, are formed only if needed.

    On a rectangle ``x^2 + y^2`` has an entry for each column, and ``z^2`` one for each row.
    """

    def __init__(self, vector: Vector) -> None:
        x, y, z = vector
        self.vector = vector
        self._ground_squared = x * x + y * y
        self._height_squared = z * z
        self.sizes = np.broadcast_shapes(
            tuple(self._ground_squared.shape[1:]), tuple(self._height_squared.shape[1:])
        )

    @functools.cached_property
    def distance(self) -> Tensor:
        return ops.sqrt(self._ground_squared + self._height_squared)

    @property
    def path_length(self) -> Tensor:
        return self.distance

    def phasor(self, wavelength: float, real_dtype: str) -> Tensor:
        entries = (self._ground_squared.shape[0] or 0) * math.prod(self.sizes)
        # This has an axis, since PyTorch's compiler would read a scalar back from the device.
        turns_per_metre = ops.convert([-1 / wavelength])
        wave = ops.compiled(_wave, entries)
        return wave(self._ground_squared, self._height_squared, turns_per_metre, real_dtype)


def _wave(*arguments: Any) -> Tensor:
    """``_wave_parts`` as a complex tensor, computed in one pass where that can be compiled."""
    return ops.fused_complex(_wave_parts, *arguments)


def _wave_parts(
    ground_squared: Tensor, height_squared: Tensor, turns_per_metre: Tensor, dtype: str
) -> tuple[Tensor, Tensor]:
    """The real and the imaginary part of ``exp(j 2 pi distance turns_per_metre)``."""
    return ops.circle(ops.sqrt(ground_squared + height_squared) * turns_per_metre, dtype)


def spherical(array: AntennaArray, points: Tensor, offset: Tensor | None = None) -> Wavefront:
    """``|point + offset - p|``: the exact distances from the elements p to ``points`` [B, N, 3]."""
    if offset is not None:
        points = points + offset
    x, y, z = coordinates(points[:, :, None, None])
    element_x, element_y, element_z = _element_coordinates(array)
    return _SphericalFront(
        (x if element_x is None else x - element_x, y - element_y, z - element_z)
    )


def plane(array: AntennaArray, points: Tensor, offset: Tensor | None = None) -> Wavefront:
    """The far limit of ``spherical``: ``|point| - e . (p - offset)``, with ``e = point / |point|``.

    All elements have one direction and one gain.
    """
    vector = coordinates(points[:, :, None, None])
    distance = length(points)[:, :, None, None]
    lead = sum(
        component / distance * element
        for component, element in zip(vector, _element_coordinates(array), strict=True)
        if element is not None
    )
    if offset is not None:
        lead -= dot(vector, coordinates(offset[..., None, None, :])) / distance
    return Wavefront(distance - lead, vector, distance)


def dot(first: Vector, second: Vector) -> Tensor:
    """The scalar product."""
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def path_rate(front: Wavefront, velocities: Tensor) -> Tensor:
    """``velocity . vector / distance``: how fast paths grow, for ``velocities`` [B, N, 3]."""
    along = dot(coordinates(velocities[:, :, None, None]), front.vector)
    return front.filled(ops.ratio(along, front.distance))


def clearance(array: AntennaArray, points: Tensor) -> Tensor:
    """[B, N]: how far points are from the array.

    That is from the rectangle that a URA spans, and else from the nearest element or the centre.
    """
    if not isinstance(array, URA):
        return ops.minimum(ops.min(spherical(array, points).distance, (2, 3)), length(points))
    x, y, z = coordinates(points)
    beside = ops.maximum(ops.abs(y) - float(array.column_y[-1]), 0.0)
    above = ops.maximum(ops.abs(z) - float(array.row_z[-1]), 0.0)
    return ops.root(x * x + beside * beside + above * above)


def _element_coordinates(array: AntennaArray) -> Vector:
    """x, y and z of the elements, each [1, places]. A URA's x is None, which stands for 0.

    In eager code a URA's y is a row and its z a column, which is far less work. XLA fuses the work
    anyway, and vectorises one long axis far better than two short ones.
    """
    if not isinstance(array, URA):
        return coordinates(ops.convert(array.offsets, "float64")[None])  # type: ignore[attr-defined]
    if ops.is_compiling():
        y, z = np.meshgrid(array.column_y, array.row_z)
        return None, ops.convert(y.reshape(1, -1)), ops.convert(z.reshape(1, -1))
    return None, ops.convert(array.column_y[None, :]), ops.convert(array.row_z[:, None])
