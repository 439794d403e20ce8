"""The channel layers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from xlsim.channel import gains, waves
from xlsim.channel.scatterers import Scatterers, bounces, direct_share, place
from xlsim.channel.visibility import VisibilityRegions, visible
from xlsim.core import checks, ops, tensors
from xlsim.core.layer import Layer, saveable
from xlsim.core.ops import Tensor
from xlsim.core.randomness import DropCounter
from xlsim.geometry.angles import length
from xlsim.geometry.array import URA

saveable(Scatterers)
saveable(VisibilityRegions)


class Paths(NamedTuple):
    """The paths of a channel, the direct one first. Each field is [B, U, paths, M].

    Attributes:
        gain: Complex, with the carrier phase. Its sum over the paths is ``h``.
        length: In metres, float64.
        rate: The growth of ``length`` in metres per second, or None without velocities.
    """

    gain: Tensor
    length: Tensor
    rate: Tensor | None


class Channel(Layer):
    """What the spherical-wave and plane-wave channels share: all but the wavefront."""

    wavefront: Callable[[URA, Tensor], waves.Wavefront]

    def __init__(
        self,
        array: URA,
        path_loss: bool = False,
        pattern: str = "isotropic",
        visibility: VisibilityRegions | None = None,
        scatterers: Scatterers | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.array = checks.instance("array", array, URA)
        self.path_loss = checks.flag("path_loss", path_loss)
        self.pattern = checks.choice("pattern", pattern, gains.PATTERNS)
        self.visibility = checks.instance("visibility", visibility, VisibilityRegions, True)
        self.scatterers = checks.instance("scatterers", scatterers, Scatterers, True)
        self.counter = DropCounter() if visibility or scatterers else None

    def call(self, positions: Any, first_drop: Any = None) -> Tensor:
        """Positions [B, U, 3] in metres to channels [B, U, M].

        The random parts use the next drops, or those numbered from ``first_drop``.
        """
        positions, drops = self._prepare(positions, first_drop)
        h = self._respond(self.wavefront(self.array, positions))
        if self.scatterers:
            _, _, coefficients, responses = self._scatter(h, positions, drops)
            h = math.sqrt(direct_share(self.scatterers)) * h + ops.matmul(coefficients, responses)
        if self.visibility:
            h = ops.keep(h, visible(self.visibility, self.array, drops, h.shape[1]))
        return h

    def paths(self, positions: Any, velocities: Any = None, first_drop: Any = None) -> Paths:
        """The same channel path by path, for users with ``velocities`` [B, U, 3] in m/s."""
        positions, drops = self._prepare(positions, first_drop)
        front = self.wavefront(self.array, positions)
        h = self._respond(front)
        gain = [math.sqrt(direct_share(self.scatterers)) * h[:, :, None]]
        lengths = [front.flatten(front.path_length, self.array)[:, :, None]]
        rates = []
        if velocities is not None:
            velocities = tensors.as_positions(velocities, positions, "velocities")
            velocities = ops.spoil(velocities, tensors.require_finite("velocities", velocities))
            rates.append(front.flatten(waves.path_rate(front, velocities), self.array)[:, :, None])
        if self.scatterers:
            front, legs, coefficients, responses = self._scatter(h, positions, drops)
            gain.append(coefficients[..., None] * responses[:, None])
            first_legs = front.flatten(front.path_length, self.array)[:, None]
            lengths.append(first_legs + length(legs)[..., None])
            if rates:
                rate = ops.ratio(ops.sum(legs * velocities[:, :, None], -1), length(legs))
                rates.append(ops.broadcast_to(rate[..., None], ops.shape(lengths[-1])))
        gains_ = ops.concatenate(gain, 2)
        if self.visibility:
            seen = visible(self.visibility, self.array, drops, h.shape[1])
            gains_ = ops.keep(gains_, seen[:, :, None])
        return Paths(
            gains_, ops.concatenate(lengths, 2), ops.concatenate(rates, 2) if rates else None
        )

    def _needs_direction(self) -> bool:
        return self.path_loss or self.pattern != "isotropic"

    def _prepare(self, positions: Any, first_drop: Any) -> tuple[Tensor, Tensor]:
        """The checked positions, and the numbers of their drops."""
        positions = tensors.as_positions(positions)
        valid = tensors.require_finite("positions", positions)
        distance, limit = length(positions), waves.MAX_WAVELENGTHS * self.array.wavelength
        rule = f"a user's range must be at most {limit:.3g} m, where float64 loses the phase"
        valid &= ops.require(distance <= limit, rule, distance)
        if self._needs_direction():
            gap = waves.distance_to_panel(self.array, positions)
            valid &= ops.require(gap > 0, "a user's distance from the panel must be above 0", gap)
        drops = self.counter(ops.shape(positions)[0], first_drop) if self.counter else None
        return ops.spoil(positions, valid), drops

    def _respond(self, front: waves.Wavefront) -> Tensor:
        """[B, N, M]: ``sqrt(gain) exp(-j 2 pi r / wavelength)``."""
        h = ops.phasor(front.path_length * (-1 / self.array.wavelength), self.real_dtype)
        laws = [gains.free_space if self.path_loss else None, gains.PATTERNS[self.pattern]]
        if factors := [law(self.array, front) for law in laws if law]:
            h = ops.scale(h, ops.root(ops.cast(math.prod(factors), self.real_dtype)))
        return front.flatten(h, self.array)

    def _scatter(self, direct: Tensor, positions: Tensor, drops: Tensor) -> tuple[Any, ...]:
        """The scatterers' wavefront, legs to the users, coefficients and unit-norm responses."""
        points = place(self.scatterers, drops)
        front = self.wavefront(self.array, points)
        legs = positions[:, :, None] - points[:, None]
        coefficients = bounces(self.scatterers, drops, legs, self.array.wavelength, self.real_dtype)
        strength = ops.root(ops.sum(ops.abs2(direct), -1, keepdims=True))
        return front, legs, ops.scale(coefficients, strength), ops.normalise(self._respond(front))


class NearFieldChannel(Channel):
    """The spherical-wave channel ``h[u, m] = sqrt(gain) exp(-j 2 pi r[u, m] / wavelength)``.

    Args:
        array: The base station's array.
        path_loss: Whether each element has the free-space gain ``(wavelength / (4 pi r))^2``.
        pattern: Of an element: "isotropic", "aperture" (projected area) or "38.901".
        visibility: Which part of the array each user sees. None: all of it.
        scatterers: Paths beside the direct one. None: line of sight only.
    """

    wavefront = staticmethod(waves.spherical)


class PlaneWaveChannel(Channel):
    """The far limit of ``NearFieldChannel``, with the same arguments.

    The path to element ``p`` is ``r - direction . p`` long; the gain is that of the centre.
    """

    wavefront = staticmethod(waves.plane)

    def _needs_direction(self) -> bool:
        return True
