"""A Gauss-Newton step that fits spherical waves to measurements.

With a wave's phases taken out, the measurements ``z = a y exp(j 2 pi delta)`` should all have the
phase of their sum ``g``. The step changes the wave's state (k and rho) so that they do:

    error  = Im(z conj(g))                        of each element
    weight = |z| |g|
    J      = d delta / d state, less its weighted mean, which the gain takes up
    (J^T diag(weight) J) step = -J^T error / (2 pi)

The weights bound the true curvature. So the step is whole where a wave is weaker than its
amplitudes ``a`` say, and cautious where noise dominates. The system has at most four unknowns, and
is kept as lists of tensors [B, W], which XLA computes in one pass.
"""

import math
from typing import NamedTuple

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation import spherical
from xlsim.estimation.aperture import Aperture
from xlsim.estimation.spherical import NEAREST, Waves, port_sums, to_elements

_DAMPING = 1e-5
_UNIT_VECTOR_WEIGHT = 10  # of the equation |k| = 1, against the measurements
# A fit may leave the physical range a little, so that noise does not bias it at the border.
_LARGEST_COSINE = 1.2
_INVERSE_RANGES = -0.5 / NEAREST, 4 / NEAREST


class _System(NamedTuple):
    """``matrix @ step = target``. Row i of the symmetric matrix has its entries 0 to i."""

    matrix: list[list[Tensor]]
    target: list[Tensor]


def improved(waves: Waves, y: Tensor, amplitudes: Tensor, aperture: Aperture) -> Waves:
    """The waves after one step towards ``y`` [B, W, N]."""
    front = spherical.front(waves, aperture.points)
    z = ops.scale(spherical.unwound(y, front.delta), amplitudes)
    slopes = [*front.direction_slopes(), front.range_slope()]
    real, imag, *slopes = ops.materialise(ops.real(z), ops.imag(z), *slopes)

    gain = to_elements(port_sums(ops.complex(real, imag), aperture), aperture)
    errors = imag * ops.real(gain) - real * ops.imag(gain)
    weights = ops.sqrt((real * real + imag * imag) * ops.abs2(gain))
    errors, weights = ops.materialise(errors, weights)

    system = _normal_equations(_centred(slopes, weights, aperture), weights, errors)
    if len(front.offsets) == 3:
        system = _with_unit_direction(system, waves)
    step = _solve(_damped(system, ops.sum(weights, -1)))
    return waves.moved_to(_within_limits(waves.state + ops.stack(step, -1)))


def _centred(slopes: list[Tensor], weights: Tensor, aperture: Aperture) -> list[Tensor]:
    """The slopes without their weighted means over each polarisation."""
    over_total = ops.ratio(1.0, port_sums(weights, aperture))
    means = [port_sums(weights * slope, aperture) * over_total for slope in slopes]
    return [slope - to_elements(mean, aperture) for slope, mean in zip(slopes, means, strict=True)]


def _normal_equations(slopes: list[Tensor], weights: Tensor, errors: Tensor) -> _System:
    matrix = []
    for row, slope in enumerate(slopes):
        matrix.append([ops.sum(weights * slope * other, -1) for other in slopes[: row + 1]])
    target = [ops.sum(errors * slope, -1) / (-2 * math.pi) for slope in slopes]
    return _System(matrix, target)


def _with_unit_direction(system: _System, waves: Waves) -> _System:
    """Add the equation ``k . step = (1 - |k|^2) / 2``, which keeps three cosines a unit vector."""
    cosines = [waves.state[..., axis] for axis in range(3)]
    matrix, target = list(system.matrix), list(system.target)
    weight = _UNIT_VECTOR_WEIGHT * (matrix[0][0] + matrix[1][1] + matrix[2][2])
    shortfall = 1 - spherical.squared_length(cosines)
    for row, cosine in enumerate(cosines):
        target[row] = target[row] + weight * cosine * shortfall / 2
        matrix[row] = [
            entry + weight * cosine * cosines[column] for column, entry in enumerate(matrix[row])
        ]
    return _System(matrix, target)


def _damped(system: _System, total_weight: Tensor) -> _System:
    """Raise the diagonal a little, so that an unknown that the elements cannot show stays put."""
    matrix = [
        [*left, diagonal * (1 + _DAMPING) + _DAMPING * total_weight]
        for *left, diagonal in system.matrix
    ]
    return _System(matrix, system.target)


def _solve(system: _System) -> list[Tensor]:
    """Gaussian elimination of the last unknown, and so on. A zero pivot gives a zero."""
    if not system.target:
        return []
    *last_row, pivot = system.matrix[-1]
    last_target = system.target[-1]
    smaller = _System([], [])
    for row, coupling in enumerate(last_row):
        # row -= (coupling / pivot) last_row
        factor = ops.ratio(coupling, pivot)
        entries = enumerate(system.matrix[row])
        smaller.matrix.append([entry - factor * last_row[column] for column, entry in entries])
        smaller.target.append(system.target[row] - factor * last_target)
    others = _solve(smaller)
    explained = sum(entry * value for entry, value in zip(last_row, others, strict=True))
    return [*others, ops.ratio(last_target - explained, pivot)]


def _within_limits(state: Tensor) -> Tensor:
    num_cosines, dtype = state.shape[-1] - 1, ops.dtype(state)
    lowest = [-_LARGEST_COSINE] * num_cosines + [min(_INVERSE_RANGES)]
    highest = [_LARGEST_COSINE] * num_cosines + [max(_INVERSE_RANGES)]
    state = ops.maximum(state, ops.convert(lowest, dtype))
    return ops.minimum(state, ops.convert(highest, dtype))
