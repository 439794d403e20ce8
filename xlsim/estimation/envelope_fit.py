"""Find the envelopes of waves from the amplitudes of their measurements.

An estimator is told nothing of path loss, element pattern or visibility. If the amplitudes are
uneven, it tries each law on all users of a drop, each with the rectangle that fits it best.
"""

import functools
import itertools
import operator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation import newton, spherical
from xlsim.estimation.aperture import Aperture
from xlsim.estimation.envelope import FACTORS, LAWS, Envelope, factor_amplitudes, is_between
from xlsim.estimation.spherical import LEAST_NOISE, Waves, where_drops

_STEPS = 3  # each finds the envelopes, and refines the waves with them
_EVIDENCE = 8.0  # the log-likelihood that a factor of a law, or an edge inside the array, must gain
_LINE_BONUS = 0.05  # the log-likelihood given for each line of a rectangle, so that ties widen it
_FALSE_ALARM_OF_USER, _FALSE_ALARM_OF_DROP = 1e-6, 1e-4  # that flat amplitudes look uneven
_COLUMNS, _ROWS = 0, 1


class _Amplitudes(NamedTuple):
    """What measurements show once the phases of their wave are taken out.

    Attributes:
        values: [B, W, N]: the part that is in phase with the wave.
        mean: That of each polarisation, at its elements.
        noise: [B, W, 1]: its variance, from the part in quadrature, which holds half of it.
    """

    values: Tensor
    mean: Tensor
    noise: Tensor


def fit_envelope(y: Tensor, start: Waves, aperture: Aperture) -> tuple[Waves, Envelope]:
    """The waves of measurements [B, U, N] of unit power, refined, and their envelope."""
    is_uneven = _is_uneven(_measured_amplitudes(y, start, aperture), aperture)
    before = start.state, *Envelope.flat(start, aperture)

    def step(_number: Tensor, state: Tensor, _law: Tensor, _edges: Tensor) -> tuple[Tensor, ...]:
        waves = start.moved_to(state)
        measured = _measured_amplitudes(y, waves, aperture)
        envelope, amplitudes = _likeliest_envelope(waves, measured, aperture)
        return newton.improved(waves, y, amplitudes, aperture).state, *envelope

    def fit() -> tuple[Tensor, ...]:
        after = ops.repeat(_STEPS, step, before)
        pairs = zip(after, before, strict=True)
        return tuple(where_drops(is_uneven, new, old) for new, old in pairs)

    state, law, edges = ops.cond(ops.any(is_uneven), fit, lambda: before)
    return start.moved_to(state), Envelope(law, edges)


def _measured_amplitudes(y: Tensor, waves: Waves, aperture: Aperture) -> _Amplitudes:
    z = spherical.unwound(y, spherical.front(waves, aperture.points).delta)
    z = ops.complex(*ops.materialise(ops.real(z), ops.imag(z)))
    counts = ops.convert(np.maximum(aperture.ports.sum(axis=0), 1), ops.real_dtype(y))
    mean = spherical.to_elements(ops.scale(spherical.port_sums(z, aperture), 1 / counts), aperture)
    # z conj(mean) / |mean| is real, but for the noise.
    z = ops.scale(ops.times(z, ops.conj(mean)), ops.inverse_root(ops.abs2(mean)))
    noise = 2 * ops.mean(ops.imag(z) * ops.imag(z), -1, keepdims=True) + LEAST_NOISE
    return _Amplitudes(ops.real(z), ops.root(ops.abs2(mean)), noise)


def _is_uneven(measured: _Amplitudes, aperture: Aperture) -> Tensor:
    """[B] bool: whether the amplitudes have more slope or bend than noise gives them."""
    trends = np.column_stack([np.ones(aperture.size), aperture.points, aperture.points**2])
    basis = np.linalg.qr(trends).Q[:, 1:]  # orthonormal, and without the constant
    deviation = measured.values - measured.mean
    coefficients = ops.matmul(deviation, ops.convert(basis, ops.dtype(deviation)))
    # Of noise alone, this is chi-square with one degree of freedom for each trend.
    statistic = ops.sum(2 * coefficients * coefficients / measured.noise, -1)
    num_users, num_trends = coefficients.shape[1:]
    user_limit = float(chdtri(num_trends, _FALSE_ALARM_OF_USER))
    drop_limit = float(chdtri(num_users * num_trends, _FALSE_ALARM_OF_DROP))
    return ops.any(statistic > user_limit, -1) | (ops.sum(statistic, -1) > drop_limit)


def _likeliest_envelope(
    waves: Waves, measured: _Amplitudes, aperture: Aperture
) -> tuple[Envelope, Tensor]:
    """The envelope, and its amplitudes [B, U, N]. All laws are tried at once, as more users."""
    num_users, dtype = measured.values.shape[1], ops.dtype(measured.values)
    ones = ops.full(ops.shape(measured.values), 1, dtype)
    factors = [factor_amplitudes(factor, waves, aperture) for factor in FACTORS]
    products = [
        functools.reduce(operator.mul, itertools.compress(factors, law), ones) for law in LAWS
    ]
    tapers = ops.concatenate(products, 1)  # [B, laws U, N]
    repeated = _Amplitudes(*(ops.concatenate([field] * len(LAWS), 1) for field in measured))
    edges, likelihood = _best_rectangle(repeated, tapers * repeated.mean, aperture)

    likelihood = ops.reshape(likelihood, (-1, len(LAWS), num_users))
    gain_over_flat = ops.sum(likelihood - likelihood[:, :1], -1)
    penalty = ops.convert(_EVIDENCE * LAWS.sum(axis=1), dtype)
    law = ops.argmin(penalty - gain_over_flat, -1)
    rows = law[:, None] * num_users + ops.arange(num_users)
    envelope = Envelope(law, ops.take_per_drop(edges, rows))
    return envelope, ops.keep(ops.take_per_drop(tapers, rows), envelope.visible(aperture))


def _best_rectangle(
    measured: _Amplitudes, expected: Tensor, aperture: Aperture
) -> tuple[Tensor, Tensor]:
    """The edges [B, W, 4] within which the amplitudes are a multiple of ``expected`` [B, W, N].

    A rectangle grows from the middle of the bright elements, by its columns and rows in turn. The
    second result is its log-likelihood [B, W].
    """
    values, noise, dtype = measured.values, measured.noise, ops.dtype(expected)

    def best_gain(weights: Tensor) -> Tensor:
        """g = sum(w expected values) / sum(w expected^2)"""
        matched = ops.sum(weights * expected * values, -1, keepdims=True)
        return ops.ratio(matched, ops.sum(weights * expected * expected, -1, keepdims=True))

    brightness = ops.maximum(values, 0.0) ** 4  # a high power, so that noise hardly counts
    brightness *= ops.ratio(1.0, ops.sum(brightness, -1, keepdims=True))
    lines = [ops.convert(numbers, dtype) for numbers in aperture.lines]
    middles = [ops.sum(brightness * numbers, -1, keepdims=True) for numbers in lines]
    is_inside = {_ROWS: _bright_rows(brightness, lines[_ROWS] - middles[_ROWS])}
    gain, spans = best_gain(brightness), {}
    for axis, other_axis in [(_COLUMNS, _ROWS), (_ROWS, _COLUMNS)] * 2:
        # The log-likelihood that an element is seen, against that it is not:
        # (values^2 - (values - g expected)^2) / noise
        benefit = gain * expected * (2 * values - gain * expected) / noise
        benefit = ops.keep(benefit, is_inside[other_axis])
        spans[axis] = _best_span(
            benefit, middles[axis], aperture.lines[axis], aperture.num_lines[axis]
        )
        is_inside[axis] = is_between(spans[axis], aperture.lines[axis])
        gain = best_gain(ops.cast(is_inside[_COLUMNS] & is_inside[_ROWS], dtype))

    misfit = values - ops.keep(gain * expected, is_inside[_COLUMNS] & is_inside[_ROWS])
    # As a logarithm, so that a user whom nothing fits does not choose the law for all.
    likelihood = -aperture.size * ops.log(ops.mean(misfit * misfit, -1) + noise[..., 0] / 2)
    return ops.concatenate([spans[_COLUMNS], spans[_ROWS]], -1), likelihood


def _bright_rows(brightness: Tensor, from_middle: Tensor) -> Tensor:
    """[B, W, N] bool: the elements in the inner rows of the bright area, a safe first guess."""
    variance = ops.sum(brightness * from_middle**2, -1, keepdims=True)
    # An even band reaches to 3 times its variance. Half a row more keeps at least one.
    return from_middle**2 <= 1.5 * variance + 0.5


def _best_span(benefit: Tensor, middle: Tensor, lines: np.ndarray, num_lines: int) -> Tensor:
    """[B, W, 2]: the run of lines around ``middle`` whose elements have the most ``benefit``."""
    bounds, dtype = np.arange(num_lines + 1), ops.dtype(benefit)
    # Clipped, or without noise the sums would be too large to hold the small terms below.
    benefit = ops.minimum(ops.maximum(benefit, -10 * _EVIDENCE), 10 * _EVIDENCE)
    # A run's benefit is before[end] - before[start], with the benefit of the lines before a bound.
    before = ops.matmul(benefit, ops.convert(lines[:, None] < bounds, dtype))
    prior = _LINE_BONUS * bounds
    prior[0] -= _EVIDENCE
    prior[-1] += _EVIDENCE
    before += ops.convert(prior, dtype)
    may_start = ops.convert(bounds, dtype) <= middle + 0.5
    start = ops.argmin(ops.where(may_start, before, np.inf), -1)
    end = ops.argmin(ops.where(may_start, np.inf, -before), -1)
    return ops.stack([start, end], -1)
