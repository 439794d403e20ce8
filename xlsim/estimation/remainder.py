"""What a model leaves over: whether it is more than noise, and how much of it to keep.

Powers are [B, U], as shares of the power that was read.
"""

import math

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation.aperture import Aperture

POOR = 0.01  # missed beyond the noise
_DETECTED = 25.0  # a wave's energy over the noise of one entry; noise alone reaches half of this
_PROBES = 128


def is_poor(unexplained: Tensor, noise: Tensor | None, size: int, unknowns: Tensor) -> Tensor:
    """Whether a fit to ``size`` entries misses more than the noise, or has found no wave at all.

    Noise that is not known cannot be told from a misfit, and counts as one.
    """
    missed = unexplained * size / ops.maximum(size - unknowns, 1.0)
    allowed = POOR + (0 if noise is None else noise * (1 + 5 / math.sqrt(size)))
    return (missed > allowed) | _is_lost(unexplained, size)


def weight(residual: Tensor, noise: Tensor | None, seen: Aperture) -> Tensor:
    """Wiener's weight for the remainder: 0 if it is all noise, and 1 if none of it is.

    Noise that is not known is taken from the ``residual`` [B, U, N]. A weak wave may then ride on
    rich scattering as well as on noise, so all is kept.
    """
    unexplained, size = ops.mean(ops.abs2(residual), -1), seen.size
    if noise is None:
        noise = ops.keep(_noise_floor(residual, seen), unexplained < 0.75)
        doubt = 1.5 / math.sqrt(min(size / 8, _PROBES))
    else:
        doubt = 1 / math.sqrt(size)
    is_more = unexplained > noise * min(1 + 4 * doubt, 1.8)
    share = ops.keep(1 - ops.ratio(noise, unexplained), is_more)
    return ops.where(_is_lost(unexplained, size), 1.0, share)


def _noise_floor(residual: Tensor, seen: Aperture) -> Tensor:
    """The white part of a residual [B, U, N], from the median of beams that point nowhere.

    On a panel of half-wavelength spacing no wave has the direction cosines of these beams. On other
    arrays some do, and the median passes over them as long as they are few.
    """
    index = np.arange(_PROBES)[:, None] + 1
    spots = index * np.sqrt([2, 3, 5])[: seen.points.shape[1]] % 1 - 0.5
    cosines = np.sign(spots) * (1 - 0.5 * abs(spots))
    beams = np.exp(2j * np.pi * seen.points @ cosines.T) / math.sqrt(seen.size)
    powers = ops.abs2(ops.matmul(residual, ops.convert(beams, ops.dtype(residual))))
    return ops.sum(ops.keep(powers, ops.ranks(powers) == _PROBES // 2), -1) / math.log(2)


def _is_lost(unexplained: Tensor, size: int) -> Tensor:
    return (1 - unexplained) * size < _DETECTED * unexplained
