"""Spherical waves on an aperture, and a step that fits them to measurements.

A wave has direction cosines ``k`` and an inverse range ``rho``, as seen from an anchor. Its path to
the element at ``p`` from that anchor is longer than that to the anchor by

    delta = (rho |p|^2 - 2 k.p) / (1 + s),    s = sqrt(1 - 2 rho k.p + rho^2 |p|^2)

This is exact at any range, needs no 64 bits, and is a plane wave at ``rho = 0``.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation.aperture import Aperture

NEAREST = 4.0  # wavelengths: where the search for a user ends, though a fit may come nearer
_FARTHEST = 1e7  # wavelengths: the range given to a wave that is plane, or bent the other way
_DAMPING = 1e-5


class Waves(NamedTuple):
    """W waves in each drop: ``state`` [B, W, D + 1] is k and rho; ``anchor`` is [B, W, D]."""

    state: Tensor
    anchor: Tensor


class Front(NamedTuple):
    """Tensors [B, W, N] of the formula above. ``offsets`` are the D parts of p."""

    delta: Tensor
    stretch: Tensor
    offsets: list[Tensor]


def centred(state: Tensor) -> Waves:
    """Waves whose anchor is the array's centre."""
    return Waves(state, ops.full((1, 1, state.shape[-1] - 1), 0, ops.dtype(state)))


def front(waves: Waves, points: Any) -> Front:
    """The waves at ``points`` [N, D]."""
    points, state = ops.convert(points, ops.dtype(waves.state)), waves.state
    offsets = [points[:, i] - waves.anchor[..., i, None] for i in range(points.shape[1])]
    along = sum(state[..., i, None] * p for i, p in enumerate(offsets))
    lead = state[..., -1, None] * sum(p * p for p in offsets) - 2 * along
    stretch = ops.sqrt(ops.maximum(1 + state[..., -1, None] * lead, 1e-4))
    return Front(lead / (1 + stretch), stretch, offsets)


def response(waves: Waves, points: Any) -> Tensor:
    """[B, W, N]: ``exp(-j 2 pi delta)``."""
    return ops.phasor(-front(waves, points).delta, ops.dtype(waves.state))


def unwound(y: Tensor, delta: Tensor) -> Tensor:
    """Measurements without the phases of a wave. If it fits, they all have one phase."""
    return ops.times(y, ops.phasor(delta, ops.dtype(delta)))


def port_sums(x: Tensor, seen: Aperture) -> Tensor:
    """[..., N] to [..., Q]: the sum over each polarisation."""
    if seen.ports.shape[1] > 1:
        return ops.matmul(x, ops.convert(seen.ports, ops.real_dtype(x)))
    if ops.dtype(x).startswith("complex"):
        return ops.complex(port_sums(ops.real(x), seen), port_sums(ops.imag(x), seen))
    return ops.sum(x, -1, keepdims=True)


def to_elements(x: Tensor, seen: Aperture) -> Tensor:
    """[..., Q] to what broadcasts to [..., N]: each element gets the value of its polarisation."""
    return x if seen.ports.shape[1] == 1 else ops.take(x, seen.ports.argmax(axis=1), -1)


def gains(y: Tensor, waves: Waves, envelope: Tensor, seen: Aperture) -> Tensor:
    """[B, W, Q]: the least-squares gains of waves with the amplitudes ``envelope`` [B, W, N]."""
    matched = port_sums(ops.scale(unwound(y, front(waves, seen.points).delta), envelope), seen)
    return ops.scale(matched, ops.ratio(1.0, port_sums(envelope * envelope, seen)))


def rebuilt(waves: Waves, gain: Tensor, envelope: Tensor | None, seen: Aperture) -> Tensor:
    """[B, W, N]: the waves with their gains [B, W, Q]."""
    turns = ops.atan2(ops.imag(gain), ops.real(gain)) / (2 * math.pi)
    turns, size = (to_elements(x, seen) for x in ops.materialise(turns, ops.root(ops.abs2(gain))))
    h = ops.phasor(turns - front(waves, seen.points).delta, ops.dtype(turns), is_cheap=True)
    return ops.scale(h, size if envelope is None else size * envelope)


def improved(waves: Waves, y: Tensor, envelope: Tensor, seen: Aperture) -> Waves:
    """One Gauss-Newton step towards ``y`` [B, W, N], with the gains solved for.

    The curvature is weighted by ``|y|``, which bounds the true one. So the step is whole where a
    wave is weaker than ``envelope`` says, and cautious where noise dominates.
    """
    delta, stretch, offsets = front(waves, seen.points)
    z = ops.scale(unwound(y, delta), envelope)
    slopes = [-p / stretch for p in offsets]
    slopes.append((sum(p * p for p in offsets) - delta * delta) / (2 * stretch))
    real, imag, *slopes = ops.materialise(ops.real(z), ops.imag(z), *slopes)

    gain = to_elements(port_sums(ops.complex(real, imag), seen), seen)
    errors = imag * ops.real(gain) - real * ops.imag(gain)
    weights = ops.sqrt((real * real + imag * imag) * ops.abs2(gain))
    errors, weights = ops.materialise(errors, weights)
    share = ops.ratio(1.0, port_sums(weights, seen))
    slopes = [x - to_elements(port_sums(weights * x, seen) * share, seen) for x in slopes]
    matrix = [[ops.sum(weights * a * b, -1) for b in slopes[: i + 1]] for i, a in enumerate(slopes)]
    target = [ops.sum(errors * x, -1) / (-2 * math.pi) for x in slopes]

    cosines, total = [waves.state[..., i] for i in range(len(offsets))], ops.sum(weights, -1)
    if len(cosines) == 3:  # one more equation keeps the direction a unit vector
        firmness = 10 * (matrix[0][0] + matrix[1][1] + matrix[2][2])
        for i, k in enumerate(cosines):
            target[i] += firmness * k * (1 - sum(x * x for x in cosines)) / 2
            matrix[i] = [x + firmness * k * cosines[j] for j, x in enumerate(matrix[i])]
    for i, row in enumerate(matrix):
        row[i] = row[i] * (1 + _DAMPING) + _DAMPING * total
    state = waves.state + ops.stack(_solve(matrix, target), -1)
    lowest, highest = ([x] * len(cosines) + [y / NEAREST] for x, y in ((-1.2, -0.5), (1.2, 4)))
    state = ops.maximum(state, ops.convert(lowest, ops.dtype(state)))
    return Waves(ops.minimum(state, ops.convert(highest, ops.dtype(state))), waves.anchor)


def _solve(lower: list[list[Tensor]], target: list[Tensor]) -> list[Tensor]:
    """A small symmetric system from its lower triangle, by eliminating the last unknown."""
    if not target:
        return []
    *row, pivot = lower[-1]
    factors = [ops.ratio(x, pivot) for x in row]
    smaller = [[x - f * row[j] for j, x in enumerate(lower[i])] for i, f in enumerate(factors)]
    found = _solve(smaller, [target[i] - f * target[-1] for i, f in enumerate(factors)])
    rest = sum(x * value for x, value in zip(row, found, strict=True))
    return [*found, ops.ratio(target[-1] - rest, pivot)]


def bearing(waves: Waves, seen: Aperture) -> Tensor:
    """[B, W, 3] float64: the unit vector from anchor to source, in the array's frame."""
    within = _in_frame(waves.state[..., :-1], seen)
    square = ops.sum(within * within, -1, keepdims=True)
    vector = within + ops.root(1 - square) * ops.convert(seen.normal)
    return vector * ops.inverse_root(ops.sum(vector * vector, -1, keepdims=True))


def sources(waves: Waves, seen: Aperture) -> Tensor:
    """[B, W, 3] float64: where the waves come from, in the site and in metres."""
    inverse_range = ops.maximum(ops.cast(waves.state[..., -1:], "float64"), 1 / _FARTHEST)
    offset = _in_frame(waves.anchor, seen) + bearing(waves, seen) / inverse_range
    return seen.array.to_site(ops.convert(seen.centre) + seen.wavelength * offset)


def _in_frame(coordinates: Tensor, seen: Aperture) -> Tensor:
    coordinates = ops.cast(coordinates, "float64")
    return sum(coordinates[..., i, None] * ops.convert(x) for i, x in enumerate(seen.basis))


def chosen(condition: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """``first`` in the drops where ``condition`` [B] holds, so that none depends on its batch."""
    return ops.where(
        ops.reshape(condition, (-1, *np.ones(len(first.shape) - 1, int))), first, second
    )
