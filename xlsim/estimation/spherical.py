"""Spherical waves on an aperture.

A wave has direction cosines ``k`` and an inverse range ``rho``, as seen from a point of the array
that is called its anchor. Its path to the element at ``p`` from that anchor is longer than that to
the anchor by

    delta = (rho |p|^2 - 2 k.p) / (1 + s),    s = sqrt(1 - 2 rho k.p + rho^2 |p|^2)

This is exact at any range, needs no 64 bits, and is a plane wave at ``rho = 0``.

Shapes: B drops, W waves, N elements, D axes of the aperture, Q polarisations.
"""

import math
from typing import Any, NamedTuple

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation.aperture import Aperture

NEAREST = 4.0  # wavelengths: where the search for a user ends, though a fit may come nearer
# A wave has five real unknowns: two of direction, the range, and a complex gain. That is as much as
# so many complex entries hold.
UNKNOWNS_PER_WAVE = 2.5
LEAST_NOISE = 1e-5  # of a user's power; less is not told from rounding

_FARTHEST = 1e7  # wavelengths: the range given to a wave that is plane, or bent the other way
_LEAST_SQUARED_STRETCH = 1e-4  # keeps the slopes finite for a source on an element


class Waves(NamedTuple):
    """W waves in each drop: ``state`` [B, W, D + 1] is k and rho; ``anchor`` is [B, W, D]."""

    state: Tensor
    anchor: Tensor

    def moved_to(self, state: Tensor) -> "Waves":
        """Other waves from the same anchors."""
        return Waves(state, self.anchor)


class Front(NamedTuple):
    """The terms of the formula above, each [B, W, N]: ``delta``, s, and the D parts of p."""

    delta: Tensor
    stretch: Tensor
    offsets: list[Tensor]

    def direction_slopes(self) -> list[Tensor]:
        """``d delta / d k = -p / s``, for each axis."""
        return [-offset / self.stretch for offset in self.offsets]

    def range_slope(self) -> Tensor:
        """``d delta / d rho = (|p|^2 - delta^2) / (2 s)``."""
        return (squared_length(self.offsets) - self.delta * self.delta) / (2 * self.stretch)


def squared_length(parts: list[Tensor]) -> Tensor:
    """Of vectors that are given as a list of their coordinates."""
    return sum(part * part for part in parts)


def centred(state: Tensor) -> Waves:
    """Waves whose anchor is the array's centre."""
    return Waves(state, ops.full((1, 1, state.shape[-1] - 1), 0, ops.dtype(state)))


def offsets_from_anchor(waves: Waves, points: Any) -> list[Tensor]:
    """p: the D coordinates [B, W, N] of ``points`` [N, D], from each wave's anchor."""
    points = ops.convert(points, ops.dtype(waves.state))
    return [points[:, axis] - waves.anchor[..., axis, None] for axis in range(points.shape[1])]


def front(waves: Waves, points: Any) -> Front:
    """The waves at ``points`` [N, D]."""
    offsets = offsets_from_anchor(waves, points)
    inverse_range = waves.state[..., -1, None]
    along = sum(waves.state[..., axis, None] * offset for axis, offset in enumerate(offsets))  # k.p
    numerator = inverse_range * squared_length(offsets) - 2 * along
    stretch = ops.sqrt(ops.maximum(1 + inverse_range * numerator, _LEAST_SQUARED_STRETCH))
    return Front(numerator / (1 + stretch), stretch, offsets)


def response(waves: Waves, points: Any) -> Tensor:
    """[B, W, N]: ``exp(-j 2 pi delta)``."""
    return ops.phasor(-front(waves, points).delta, ops.dtype(waves.state))


def unwound(y: Tensor, delta: Tensor) -> Tensor:
    """``y exp(j 2 pi delta)``. If the wave fits the measurements, these all have one phase."""
    return ops.times(y, ops.phasor(delta, ops.dtype(delta)))


def port_sums(values: Tensor, aperture: Aperture) -> Tensor:
    """[..., N] to [..., Q]: the sum over each polarisation."""
    if aperture.num_ports > 1:
        return ops.matmul(values, ops.convert(aperture.ports, ops.real_dtype(values)))
    if ops.dtype(values).startswith("complex"):
        real = port_sums(ops.real(values), aperture)
        return ops.complex(real, port_sums(ops.imag(values), aperture))
    return ops.sum(values, -1, keepdims=True)


def to_elements(values: Tensor, aperture: Aperture) -> Tensor:
    """[..., Q] to what broadcasts to [..., N]: each element gets the value of its polarisation."""
    if aperture.num_ports == 1:
        return values
    return ops.take(values, aperture.ports.argmax(axis=1), -1)


def on_each_port(values: Tensor, aperture: Aperture) -> Tensor:
    """[B, W, N] to [B, Q W, N]: a copy for each polarisation, which is zero on the others."""
    copies = [ops.keep(values, ops.convert(mask)) for mask in aperture.port_masks]
    return ops.concatenate(copies, 1)


def coherent_power(values: Tensor, aperture: Aperture) -> Tensor:
    """[..., N] to [...]: the power of the sum over the elements, added over the polarisations."""
    return ops.sum(ops.abs2(port_sums(values, aperture)), -1)


def gains(y: Tensor, waves: Waves, amplitudes: Tensor, aperture: Aperture) -> Tensor:
    """[B, W, Q]: the least-squares gains of waves with the ``amplitudes`` a [B, W, N].

    ``g = sum(a y exp(j 2 pi delta)) / sum(a^2)``, over the elements of each polarisation.
    """
    in_phase = unwound(y, front(waves, aperture.points).delta)
    matched = port_sums(ops.scale(in_phase, amplitudes), aperture)
    return ops.scale(matched, ops.ratio(1.0, port_sums(amplitudes * amplitudes, aperture)))


def rebuilt(waves: Waves, gain: Tensor, amplitudes: Tensor | None, aperture: Aperture) -> Tensor:
    """[B, W, N]: ``a g exp(-j 2 pi delta)``, for ``gain`` [B, W, Q]. None stands for a = 1."""
    turns = ops.atan2(ops.imag(gain), ops.real(gain)) / (2 * math.pi)
    turns, size = ops.materialise(turns, ops.root(ops.abs2(gain)))
    turns = to_elements(turns, aperture) - front(waves, aperture.points).delta
    size = to_elements(size, aperture)
    phases = ops.phasor(turns, ops.dtype(turns), is_cheap=True)
    return ops.scale(phases, size if amplitudes is None else size * amplitudes)


def bearing(waves: Waves, aperture: Aperture) -> Tensor:
    """[B, W, 3] float64: the unit vector from anchor to source, in the array's frame."""
    within = _in_array_frame(waves.state[..., :-1], aperture)
    outside = ops.root(1 - ops.sum(within * within, -1, keepdims=True))
    vector = within + outside * ops.convert(aperture.normal)
    return vector * ops.inverse_root(ops.sum(vector * vector, -1, keepdims=True))


def sources(waves: Waves, aperture: Aperture) -> Tensor:
    """[B, W, 3] float64: where the waves come from, in the site and in metres."""
    inverse_range = ops.maximum(ops.cast(waves.state[..., -1:], "float64"), 1 / _FARTHEST)
    offset = _in_array_frame(waves.anchor, aperture) + bearing(waves, aperture) / inverse_range
    return aperture.array.to_site(ops.convert(aperture.centre) + aperture.wavelength * offset)


def _in_array_frame(coordinates: Tensor, aperture: Aperture) -> Tensor:
    """[..., D] along the aperture's axes to [..., 3] float64."""
    coordinates = ops.cast(coordinates, "float64")
    return sum(
        coordinates[..., number, None] * ops.convert(axis)
        for number, axis in enumerate(aperture.basis)
    )


def where_drops(condition: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """``first`` in the drops where ``condition`` [B] holds, and ``second`` in the others.

    A step that runs for the whole batch is undone with this in the drops that did not need it. So
    no drop depends on its batch.
    """
    other_axes = [1] * (len(first.shape) - 1)
    return ops.where(ops.reshape(condition, (-1, *other_axes)), first, second)
