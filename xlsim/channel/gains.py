"""Power gains of a path: free-space loss and the pattern of an element.

Each law takes the array, the path's vector ``seen`` in the frame of its element (x ahead, z up),
and the length of that vector.
"""

import math
from typing import Any

from xlsim.channel.waves import Vector, dot
from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates
from xlsim.geometry.base import AntennaArray

# The element of TR 38.901, table 7.3-1
_PEAK_DB = 8
_BEAMWIDTH = math.radians(65)  # between the half-power points, in azimuth and in elevation
_MOST_LOSS_DB = 30.0
_TINY = 1e-30  # keeps the angles defined straight above and below an element


def free_space(array: AntennaArray, seen: Vector, distance: Tensor) -> Tensor:
    """``(wavelength / (4 pi r))^2``."""
    return (array.wavelength / (4 * math.pi)) ** 2 / (distance * distance)


def projected_aperture(array: AntennaArray, seen: Vector, distance: Tensor) -> Tensor:
    """``4 pi A cos(incidence) / wavelength^2`` for an element of area A; zero behind it."""
    broadside = 4 * math.pi * array.element_area / array.wavelength**2
    return broadside * ops.maximum(seen[0], 0.0) / distance


def tr38901(array: AntennaArray, seen: Vector, distance: Tensor) -> Tensor:
    """The element of 3GPP TR 38.901, table 7.3-1. Angles are in degrees, and the gain in dBi:

    ``8 - min(12 (azimuth / 65)^2 + 12 (elevation / 65)^2, 30)``
    """
    x, y, z = seen
    ground = ops.sqrt(x * x + y * y + _TINY)
    # tan(azimuth / 2) = y / (ground + x) fails straight behind. Beyond 120 degrees the loss is at
    # its limit anyway, so there any large azimuth serves.
    is_behind = x < -0.5 * ground
    half_azimuth = ops.slope_angle(y, ground + ops.where(is_behind, 0.0, x))
    azimuth = ops.where(is_behind, math.pi, 2 * half_azimuth)
    elevation = ops.slope_angle(z, ground)
    loss_db = 12 * (azimuth * azimuth + elevation * elevation) / _BEAMWIDTH**2
    return ops.exp(math.log(10) / 10 * (_PEAK_DB - ops.minimum(loss_db, _MOST_LOSS_DB)))


def seen_by_elements(array: Any, vector: Vector) -> Vector:
    """The vector of each path, from the array's frame into that of its element."""
    axes = array.element_axes
    if axes.ndim == 2:  # all elements face the way of the array
        return vector
    axes = ops.convert(axes, ops.dtype(vector[0]))
    ahead, side, up = (dot(vector, coordinates(axes[..., column])) for column in range(3))
    return ahead, side, up


PATTERNS = {"isotropic": None, "aperture": projected_aperture, "38.901": tr38901}
