"""How a wave's amplitude varies over the array: path loss, element pattern and visibility.

An estimator is told none of these. It tries each law of ``channel.gains`` on all users of a drop,
each with the rectangle of elements that fits it best.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from xlsim.channel import gains
from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation import spherical
from xlsim.estimation.aperture import Aperture
from xlsim.estimation.spherical import Waves, chosen

_PATTERNS = [x for x in gains.PATTERNS.values() if x]
_FACTORS = [gains.free_space, *_PATTERNS]
_LAWS = np.array(  # [laws, factors]: which factors each law has. The first is flat.
    [
        [has_loss, *(x is pattern for x in _PATTERNS)]
        for pattern, has_loss in itertools.product([None, *_PATTERNS], (False, True))
    ]
)
_LEAST_NOISE = 1e-5  # of a user's power; less is not told from rounding
_EVIDENCE = 8.0  # the log-likelihood that a law, or an edge inside the array, must gain
_STEPS = 3


class Shape(NamedTuple):
    """``law`` [B] is a row of the table of laws.

    ``edges`` [B, W, 4] are the first column that a user sees, the first beyond, and those rows.
    """

    law: Tensor
    edges: Tensor


def flat(waves: Waves, seen: Aperture) -> Shape:
    """The same amplitude everywhere."""
    drops, count, _ = ops.shape(waves.state)
    whole = ops.convert([0, seen.num_lines[0], 0, seen.num_lines[1]], "int32")
    return Shape(ops.full((drops,), 0, "int32"), ops.broadcast_to(whole, (drops, count, 4)))


def is_flat(shape: Shape, seen: Aperture) -> Tensor:
    """Whether all drops are."""
    whole = ops.convert([0, seen.num_lines[0], 0, seen.num_lines[1]], "int32")
    return ops.all(shape.law == 0) & ops.all(shape.edges == whole)


def envelope(waves: Waves, shape: Shape, seen: Aperture) -> Tensor:
    """[B, W, N]: the amplitudes."""
    return ops.keep(taper(waves, shape.law, seen), visible(shape.edges, seen))


def visible(edges: Tensor, seen: Aperture) -> Tensor:
    """[B, W, N] bool."""
    return _between(edges[..., :2], seen.lines[0]) & _between(edges[..., 2:], seen.lines[1])


def is_guessed(shape: Shape, seen: Aperture) -> Tensor:
    """[B, W]: whether a user's rectangle has missed most of the reading of its columns or rows."""

    def check() -> Tensor:
        lit, found = ops.cast(visible(shape.edges, seen), "float32"), []
        for axis, lines in enumerate(seen.lines):
            members = ops.convert(lines[:, None] == np.unique(lines), "float32")
            within = _between(shape.edges[..., 2 * axis : 2 * axis + 2], np.unique(lines))
            found.append(3 * ops.count(ops.matmul(lit, members) > 0) <= ops.count(within))
        return found[0] | found[1]

    return ops.cond(is_flat(shape, seen), lambda: shape.edges[..., 0] < 0, check)


def taper(waves: Waves, law: Tensor, seen: Aperture) -> Tensor:
    """[B, W, N]: the amplitudes by the ``law`` [B] alone, up to a factor for each wave."""
    ones = ops.full((*ops.shape(waves.state)[:2], seen.size), 1, ops.dtype(waves.state))
    result, uses = ones, ops.take(ops.convert(_LAWS), law, 0)
    for index, factor in enumerate(_FACTORS):
        amplitude = functools.partial(_amplitude, factor, waves, seen)
        found = ops.cond(ops.any(uses[:, index]), amplitude, lambda: ones)
        result = result * chosen(uses[:, index], found, ones)
    return result


def _amplitude(factor: Any, waves: Waves, seen: Aperture) -> Tensor:
    """The root of one power gain. All lengths are over the range, so that may be infinite."""
    rho = ops.maximum(waves.state[..., -1, None], 0.0)
    offsets = spherical.front(waves, seen.points).offsets
    way = ops.cast(spherical.bearing(waves, seen), ops.dtype(rho))
    x, y, z = (
        way[..., i, None] - rho * sum(float(b) * p for b, p in zip(axis, offsets, strict=True))
        for i, axis in enumerate(seen.basis.T)
    )
    distance = ops.sqrt(x * x + y * y + z * z + 1e-4)
    gain = factor(seen, gains.seen_by_elements(seen, (x, y, z)), distance)
    gain = gain * (4 * np.pi / seen.wavelength) ** 2 if factor is gains.free_space else gain
    return ops.root(gain)


def fitted(y: Tensor, waves: Waves, seen: Aperture) -> tuple[Waves, Shape]:
    """The shape of measurements [B, U, N] of unit power, and the waves refined with it."""
    aligned, level, noise = _aligned(y, waves, seen)
    is_uneven, plain = _is_uneven(aligned - level, noise, seen), flat(waves, seen)

    def shaped() -> tuple[Tensor, Tensor, Tensor]:
        def step(_: Tensor, state: Tensor, *__: Tensor) -> tuple[Tensor, ...]:
            now = Waves(state, waves.anchor)
            shape, amplitudes = _best_shape(now, *_aligned(y, now, seen), seen)
            return spherical.improved(now, y, amplitudes, seen).state, *shape

        before = waves.state, *plain
        after = ops.repeat(_STEPS, step, before)
        state, law, edges = (chosen(is_uneven, *x) for x in zip(after, before, strict=True))
        return state, law, edges

    state, *shape = ops.cond(ops.any(is_uneven), shaped, lambda: (waves.state, *plain))
    return Waves(state, waves.anchor), Shape(*shape)


def _aligned(y: Tensor, waves: Waves, seen: Aperture) -> tuple[Tensor, Tensor, Tensor]:
    """The part of ``y`` in phase with the wave, its mean in each port, and the noise [B, U, 1].

    The part in quadrature holds half of the noise, whatever the amplitudes are.
    """
    z = spherical.unwound(y, spherical.front(waves, seen.points).delta)
    z = ops.complex(*ops.materialise(ops.real(z), ops.imag(z)))
    counts = ops.convert(np.maximum(seen.ports.sum(axis=0), 1), ops.real_dtype(y))
    mean = spherical.to_elements(ops.scale(spherical.port_sums(z, seen), 1 / counts), seen)
    z = ops.scale(ops.times(z, ops.conj(mean)), ops.inverse_root(ops.abs2(mean)))
    noise = 2 * ops.mean(ops.imag(z) * ops.imag(z), -1, keepdims=True) + _LEAST_NOISE
    return ops.real(z), ops.root(ops.abs2(mean)), noise


def _is_uneven(deviation: Tensor, noise: Tensor, seen: Aperture) -> Tensor:
    """[B]: whether the amplitudes have more slope or bend than noise gives them."""
    trends = np.column_stack([np.ones(seen.size), seen.points, seen.points**2])
    basis = ops.convert(np.linalg.qr(trends)[0][:, 1:], ops.dtype(deviation))
    found = ops.matmul(deviation, basis)
    each, (users, count) = ops.sum(2 * found * found / noise, -1), found.shape[1:]
    is_one = ops.any(each > float(chdtri(count, 1e-6)), -1)
    return is_one | (ops.sum(each, -1) > float(chdtri(users * count, 1e-4)))


def _best_shape(
    waves: Waves, aligned: Tensor, level: Tensor, noise: Tensor, seen: Aperture
) -> tuple[Shape, Tensor]:
    """The likeliest shape and its amplitudes. The laws are tried side by side, as more users."""
    users, laws, dtype = aligned.shape[1], len(_LAWS), ops.dtype(aligned)
    factors = [_amplitude(factor, waves, seen) for factor in _FACTORS]
    each = [
        functools.reduce(lambda a, b: a * b, itertools.compress(factors, x), 1 + 0 * aligned)
        for x in _LAWS
    ]
    tapers = ops.concatenate(each, 1)
    aligned, level, noise = (ops.concatenate([x] * laws, 1) for x in (aligned, level, noise))
    edges, likelihood = _rectangle(aligned, tapers * level, noise, seen)
    likelihood = ops.reshape(likelihood, (-1, laws, users))
    likelihood = ops.sum(likelihood - likelihood[:, :1], -1)
    law = ops.argmin(ops.convert(_EVIDENCE * _LAWS.sum(axis=1), dtype) - likelihood, -1)
    rows = law[:, None] * users + ops.arange(users)
    edges = ops.take_per_drop(edges, rows)
    return Shape(law, edges), ops.keep(ops.take_per_drop(tapers, rows), visible(edges, seen))


def _rectangle(
    aligned: Tensor, expected: Tensor, noise: Tensor, seen: Aperture
) -> tuple[Tensor, Tensor]:
    """The edges [B, W, 4] within which ``aligned`` is a multiple of ``expected``, and the fit.

    A rectangle grows from the middle of the bright elements, by its columns and rows in turn.
    """
    dtype, bright = ops.dtype(aligned), ops.maximum(aligned, 0.0) ** 4
    bright *= ops.ratio(1.0, ops.sum(bright, -1, keepdims=True))
    lines = [ops.convert(x, dtype) for x in seen.lines]
    middles = [ops.sum(bright * x, -1, keepdims=True) for x in lines]

    def level(weights: Tensor) -> Tensor:
        sums = (ops.sum(weights * expected * x, -1, keepdims=True) for x in (aligned, expected))
        return ops.ratio(*sums)

    def benefit(gain: Tensor) -> Tensor:
        """The log-likelihood that an element is seen, against that it is not."""
        return gain * expected * (2 * aligned - gain * expected) / noise

    width = ops.sum(bright * (lines[1] - middles[1]) ** 2, -1, keepdims=True)
    inside: list[Any] = [None, (lines[1] - middles[1]) ** 2 <= 1.5 * width + 0.5]
    gain, spans = level(bright), [None, None]
    for axis in (0, 1, 0, 1):
        useful = ops.keep(benefit(gain), inside[1 - axis])
        spans[axis] = _span(useful, middles[axis], seen.lines[axis], seen.num_lines[axis])
        inside[axis] = _between(spans[axis], seen.lines[axis])
        gain = level(ops.cast(inside[0] & inside[1], dtype))
    misfit = aligned - ops.keep(gain * expected, inside[0] & inside[1])
    # As a logarithm, so that a user whom nothing fits does not choose the law for all.
    likelihood = -seen.size * ops.log(ops.mean(misfit * misfit, -1) + noise[..., 0] / 2)
    return ops.concatenate(spans, -1), likelihood


def _span(benefit: Tensor, middle: Tensor, lines: np.ndarray, count: int) -> Tensor:
    """[B, W, 2]: the run of lines around ``middle`` with the most benefit. Ties make it longer."""
    bounds, dtype = np.arange(count + 1), ops.dtype(benefit)
    # Clipped, or without noise the sums would be too large to hold the small terms below.
    benefit = ops.minimum(ops.maximum(benefit, -10 * _EVIDENCE), 10 * _EVIDENCE)
    before = ops.matmul(benefit, ops.convert(lines[:, None] < bounds, dtype))
    prior = 0.05 * bounds + _EVIDENCE * ((bounds == count) * 1.0 - (bounds == 0))
    before += ops.convert(prior, dtype)
    is_left = ops.convert(bounds, dtype) <= middle + 0.5
    first = ops.argmin(ops.where(is_left, before, np.inf), -1)
    return ops.stack([first, ops.argmin(ops.where(is_left, np.inf, -before), -1)], -1)


def _between(span: Tensor, lines: np.ndarray) -> Tensor:
    index = ops.convert(lines, "int32")
    return (index >= span[..., :1]) & (index < span[..., 1:])
