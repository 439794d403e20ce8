"""Power gains of a path: free-space loss and the pattern of an element.

Each law takes the array, the path's vector ``seen`` in the frame of its element (x ahead, z up),
and the length of that vector.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xlsim.channel.waves import Vector, dot
from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates
from xlsim.geometry.base import AntennaArray
from xlsim.geometry.pattern_checks import ROUNDING
from xlsim.geometry.patterns import ElementPattern

# The element of TR 38.901, table 7.3-1
_PEAK_DB = 8
_BEAMWIDTH = math.radians(65)  # between the half-power points, in azimuth and in elevation
_MOST_LOSS_DB = 30.0
_EQUAL_STEPS = 1e-9  # of a pattern's table, in degrees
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


def tabulated(pattern: ElementPattern, array: Any, seen: Vector, distance: Tensor) -> Tensor:
    """A pattern of one's own: the gain in dB, interpolated between four entries of its table."""
    x, y, z = seen
    azimuths, gain_dbi = pattern.closed()
    is_upright = x * x + y * y < _TINY  # any azimuth serves there, but atan2 has no gradient
    azimuth = ops.atan2(y, ops.where(is_upright, 1.0, x)) * (180 / math.pi)
    azimuth = azimuth - 360 * ops.round((azimuth - float(azimuths[[0, -1]].mean())) / 360)
    elevation = ops.slope_angle(z, ops.sqrt(x * x + y * y + _TINY)) * (180 / math.pi)

    column, across = _cell_of(azimuth, azimuths)
    row, up = _cell_of(elevation, pattern.elevations)
    table = ops.convert(gain_dbi.ravel(), ops.dtype(azimuth))

    def along_row(row: Tensor) -> Tensor:
        left = row * len(azimuths) + column
        return (1 - across) * ops.take(table, left, 0) + across * ops.take(table, left + 1, 0)

    gain = ops.exp(math.log(10) / 10 * ((1 - up) * along_row(row) + up * along_row(row + 1)))
    if pattern.covers_sphere:
        return gain
    valid = _require_within("azimuth", azimuth, azimuths)
    return ops.set_nan(gain, valid & _require_within("elevation", elevation, pattern.elevations))


def _cell_of(angle: Tensor, axis: np.ndarray) -> tuple[Tensor, Tensor]:
    """The index of the entry of ``axis`` below an angle, and the share of the way to the next."""
    # The position along the axis is a sum of ramps, one for each run of equal steps.
    changes = 1 + np.flatnonzero(abs(np.diff(axis, 2)) > _EQUAL_STEPS)
    position = 0.0
    for first, last in itertools.pairwise([0, *changes.tolist(), len(axis) - 1]):
        step = float(axis[last] - axis[first]) / (last - first)
        ramp = (angle - float(axis[first])) / step
        position = position + ops.minimum(ops.maximum(ramp, 0.0), float(last - first))
    index = ops.minimum(ops.maximum(ops.cast(ops.floor(position), "int32"), 0), len(axis) - 2)
    return index, position - ops.cast(index, ops.dtype(angle))


def _require_within(name: str, angle: Tensor, axis: np.ndarray) -> Tensor:
    low, high = float(axis[0]), float(axis[-1])
    rule = (
        f"the pattern's table does not cover all paths: their {name} in the element's frame must "
        f"be between {low:g} and {high:g} degrees"
    )
    return ops.require((angle >= low - ROUNDING) & (angle <= high + ROUNDING), rule, angle)


def seen_by_elements(array: Any, vector: Vector) -> Vector:
    """The vector of each path, from the array's frame into that of its element."""
    axes = array.element_axes
    if axes.ndim == 2:  # all elements face the way of the array
        return vector
    axes = ops.convert(axes, ops.dtype(vector[0]))
    ahead, side, up = (dot(vector, coordinates(axes[..., column])) for column in range(3))
    return ahead, side, up


PATTERNS = {"isotropic": None, "aperture": projected_aperture, "38.901": tr38901}


def pattern_law(pattern: str | ElementPattern) -> Callable[..., Tensor] | None:
    """The law for a channel's ``pattern``. None if the gain is 1 in all directions."""
    return PATTERNS[pattern] if isinstance(pattern, str) else functools.partial(tabulated, pattern)
