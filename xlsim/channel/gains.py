"""Power gains of a path: free-space loss and the pattern of an element.

Each law takes the path's vector as its element sees it, and the length of that.
"""

import math
from typing import Any

from xlsim.channel.waves import Vector, dot
from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates
from xlsim.geometry.base import AntennaArray


def free_space(array: AntennaArray, seen: Vector, distance: Tensor) -> Tensor:
    """``(wavelength / (4 pi r))^2``."""
    return (array.wavelength / (4 * math.pi)) ** 2 / (distance * distance)


def projected_aperture(array: AntennaArray, seen: Vector, distance: Tensor) -> Tensor:
    """``4 pi A cos(incidence) / wavelength^2`` for an element of area A; zero behind it."""
    broadside = 4 * math.pi * array.element_area / array.wavelength**2
    return broadside * ops.maximum(seen[0], 0.0) / distance


def tr38901(array: AntennaArray, seen: Vector, distance: Tensor) -> Tensor:
    """The element of 3GPP TR 38.901, table 7.3-1: 8 dBi, 65 degrees wide, at most 30 dB down."""
    x, y, z = seen
    ground = ops.sqrt(x * x + y * y + 1e-30)
    is_behind = x < -0.5 * ground  # beyond 120 degrees, where the floor holds anyway
    azimuth = ops.where(
        is_behind, math.pi, 2 * ops.slope_angle(y, ground + ops.where(is_behind, 0.0, x))
    )
    elevation = ops.slope_angle(z, ground)
    loss_db = 12 * (azimuth * azimuth + elevation * elevation) / math.radians(65) ** 2
    return ops.exp(math.log(10) / 10 * (8 - ops.minimum(loss_db, 30.0)))


def seen_by_elements(array: Any, vector: Vector) -> Vector:
    """The vector of each path in the frame of its element."""
    if (axes := array.element_axes).ndim == 2:
        return vector
    axes = ops.convert(axes, ops.dtype(vector[0]))
    ahead, side, up = (dot(vector, coordinates(axes[..., i])) for i in range(3))
    return ahead, side, up


PATTERNS = {"isotropic": None, "aperture": projected_aperture, "38.901": tr38901}
