"""Power gains of a path: free-space loss and the pattern of an element."""

import math

from xlsim.channel.waves import Vector, Wavefront, dot
from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates, direction
from xlsim.geometry.base import AntennaArray


def free_space(array: AntennaArray, front: Wavefront) -> Tensor:
    """``(wavelength / (4 pi r))^2``."""
    return (array.wavelength / (4 * math.pi)) ** 2 / (front.distance * front.distance)


def projected_aperture(array: AntennaArray, front: Wavefront) -> Tensor:
    """``4 pi A cos(incidence) / wavelength^2`` for an element of area A; zero behind it."""
    broadside = 4 * math.pi * array.element_area / array.wavelength**2
    return broadside * ops.maximum(_seen_by_elements(array, front)[0], 0.0) / front.distance


def tr38901(array: AntennaArray, front: Wavefront) -> Tensor:
    """The element of 3GPP TR 38.901, table 7.3-1: 8 dBi, 65 degrees wide, at most 30 dB down."""
    azimuth, elevation = direction(*_seen_by_elements(array, front))
    loss_db = 12 * (azimuth * azimuth + elevation * elevation) / math.radians(65) ** 2
    return ops.exp(math.log(10) / 10 * (8 - ops.minimum(loss_db, 30.0)))


def _seen_by_elements(array: AntennaArray, front: Wavefront) -> Vector:
    """The vector of each path in the frame of its element."""
    if (axes := array.element_axes).ndim == 2:
        return front.vector
    axes = ops.convert(axes, ops.dtype(front.distance))
    ahead, side, up = (dot(front.vector, coordinates(axes[..., i])) for i in range(3))
    return ahead, side, up


PATTERNS = {"isotropic": None, "aperture": projected_aperture, "38.901": tr38901}
