"""Power gains of a path: free-space loss and the pattern of an element."""

import math

from xlsim.channel.waves import Wavefront
from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import direction
from xlsim.geometry.array import URA


def free_space(array: URA, front: Wavefront) -> Tensor:
    """``(wavelength / (4 pi r))^2``."""
    return (array.wavelength / (4 * math.pi)) ** 2 / (front.distance * front.distance)


def projected_aperture(array: URA, front: Wavefront) -> Tensor:
    """``4 pi A cos(incidence) / wavelength^2`` for an element that fills its cell; zero behind."""
    broadside = 4 * math.pi * math.prod(array.element_spacing) / array.wavelength**2
    return broadside * ops.maximum(front.vector[0], 0.0) / front.distance


def tr38901(array: URA, front: Wavefront) -> Tensor:
    """The element of 3GPP TR 38.901, table 7.3-1: 8 dBi, 65 degrees wide, at most 30 dB down."""
    azimuth, elevation = direction(*front.vector)
    loss_db = 12 * (azimuth * azimuth + elevation * elevation) / math.radians(65) ** 2
    return ops.exp(math.log(10) / 10 * (8 - ops.minimum(loss_db, 30.0)))


PATTERNS = {"isotropic": None, "aperture": projected_aperture, "38.901": tr38901}
