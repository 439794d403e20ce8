"""What a model leaves over: whether it is more than noise, and how much of it to keep.

Powers are [B, U], as shares of the power that was read.
"""

import math

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation.aperture import Aperture

POOR = 0.01  # a fit that misses more than this, beyond the noise, is flagged
_FLAG_DEVIATIONS = 5  # of the measured noise power, that are allowed for before a flag
_KEEP_DEVIATIONS = 4  # by which the remainder must exceed the noise for any of it to be kept
_LARGEST_MARGIN = 1.8  # the most that this may ask, as a multiple of the noise
_DETECTED = 25.0  # a wave's energy over the noise of one entry; noise alone reaches half of this
_MOSTLY_MISSED = 0.75  # beyond this, the remainder may be rich scattering as well as noise
_NUM_PROBES = 128
_ELEMENTS_PER_PROBE = 8  # that is independent of the others
_MEDIAN_DEVIATION = 1.5  # of the median of n exponentials, over its mean, times sqrt(n)


def is_poor(unexplained: Tensor, noise: Tensor | None, size: int, unknowns: Tensor) -> Tensor:
    """Whether a fit to ``size`` entries misses more than the noise, or has found no wave at all.

    Noise that is not known cannot be told from a misfit, and counts as one.
    """
    # Each unknown has taken up the noise of one entry.
    missed = unexplained * size / ops.maximum(size - unknowns, 1.0)
    allowed: Tensor = POOR
    if noise is not None:
        allowed = POOR + noise * (1 + _FLAG_DEVIATIONS / math.sqrt(size))
    return (missed > allowed) | _has_no_wave(unexplained, size)


def share_to_keep(residual: Tensor, noise: Tensor | None, aperture: Aperture) -> Tensor:
    """Wiener's weight ``1 - noise / power`` for the ``residual`` [B, U, N]: 0 if it is all noise.

    Noise that is not known is taken from the residual.
    """
    unexplained = ops.mean(ops.abs2(residual), -1)
    if noise is None:
        noise = ops.keep(_noise_floor(residual, aperture), unexplained < _MOSTLY_MISSED)
        num_probes = min(aperture.size / _ELEMENTS_PER_PROBE, _NUM_PROBES)
        deviation = _MEDIAN_DEVIATION / math.sqrt(num_probes)
    else:
        deviation = 1 / math.sqrt(aperture.size)
    margin = min(1 + _KEEP_DEVIATIONS * deviation, _LARGEST_MARGIN)
    share = ops.keep(1 - ops.ratio(noise, unexplained), unexplained > noise * margin)
    return ops.where(_has_no_wave(unexplained, aperture.size), 1.0, share)


def _noise_floor(residual: Tensor, aperture: Aperture) -> Tensor:
    """The white part of a residual [B, U, N], from the median of beams that point nowhere.

    On a panel of half-wavelength spacing no wave has the direction cosines of these beams. On other
    arrays some do, and the median passes over them as long as they are few.
    """
    # Multiples of irrational numbers spread evenly over -1/2 to 1/2.
    irrationals = np.sqrt([2, 3, 5])[: aperture.points.shape[1]]
    spots = np.outer(np.arange(1, _NUM_PROBES + 1), irrationals) % 1 - 0.5
    cosines = np.sign(spots) * (1 - 0.5 * abs(spots))  # each of a size from 3/4 to 1
    beams = np.exp(2j * np.pi * aperture.points @ cosines.T) / math.sqrt(aperture.size)
    powers = ops.abs2(ops.matmul(residual, ops.convert(beams, ops.dtype(residual))))
    median = ops.sum(ops.keep(powers, ops.ranks(powers) == _NUM_PROBES // 2), -1)
    return median / math.log(2)  # the median of an exponential is log(2) times its mean


def _has_no_wave(unexplained: Tensor, size: int) -> Tensor:
    """Whether the energy explained is no more than a search finds in noise."""
    return (1 - unexplained) * size < _DETECTED * unexplained
