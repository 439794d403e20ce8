"""The channels that follow from geometry: spherical and plane waves, with point scatterers."""

import math
from collections.abc import Callable
from typing import Annotated, Any

from xlsim.channel import gains, waves
from xlsim.channel.base import Channel, Paths
from xlsim.channel.scatterers import Scatterers, bounces, direct_share, place
from xlsim.channel.visibility import VisibilityRegions, visible
from xlsim.core import checks, ops, tensors
from xlsim.core.layer import saveable
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Choice, Flag
from xlsim.geometry.angles import length
from xlsim.geometry.array import URA

saveable(Scatterers)
saveable(VisibilityRegions)


class GeometricChannel(Channel):
    """What the spherical-wave and plane-wave channels share: all but the wavefront."""

    wavefront: Callable[[URA, Tensor], waves.Wavefront]

    def __init__(
        self,
        array: URA,
        path_loss: Flag = False,
        pattern: Annotated[str, Choice(*gains.PATTERNS)] = "isotropic",
        visibility: VisibilityRegions | None = None,
        scatterers: Scatterers | None = None,
        **kwargs: Any,
    ) -> None:
        self.visibility = checks.instance("visibility", visibility, VisibilityRegions, True)
        self.scatterers = checks.instance("scatterers", scatterers, Scatterers, True)
        super().__init__(array, **kwargs)
        self.path_loss, self.pattern = path_loss, pattern

    @property
    def is_random(self) -> bool:
        is_extended = type(self).propagate is not GeometricChannel.propagate
        return bool(self.visibility or self.scatterers or (is_extended and super().is_random))

    def propagate(self, positions: Tensor, draws: Draws | None = None) -> Tensor:
        positions, drops = self._prepare(positions, draws)
        h = self._respond(self.wavefront(self.array, positions))
        if self.scatterers:
            _, _, coefficients, responses = self._scatter(h, positions, drops)
            h = math.sqrt(direct_share(self.scatterers)) * h + ops.matmul(coefficients, responses)
        if self.visibility:
            h = ops.keep(h, visible(self.visibility, self.array, drops, h.shape[1]))
        return h

    def paths(self, positions: Any, velocities: Any = None, first_drop: Any = None) -> Paths:
        """The same channel path by path, for users with ``velocities`` [B, U, 3] in m/s."""
        positions = tensors.as_positions(positions)
        positions = ops.spoil(positions, tensors.require_finite("positions", positions))
        draws = self._draws(ops.shape(positions)[0], first_drop)
        positions, drops = self._prepare(positions, draws)
        front = self.wavefront(self.array, positions)
        h = self._respond(front)
        direct = math.sqrt(direct_share(self.scatterers)) * h
        gain, lengths, rate = self._direct(direct, front, velocities)
        if self.scatterers:
            front, legs, coefficients, responses = self._scatter(h, positions, drops)
            gain = ops.concatenate([gain, coefficients[..., None] * responses[:, None]], 2)
            bent = front.flatten(front.path_length, self.array)[:, None] + length(legs)[..., None]
            lengths = ops.concatenate([lengths, bent], 2)
            if rate is not None:
                along = ops.sum(legs * ops.convert(velocities, "float64")[:, :, None], -1)
                along = ops.broadcast_to(ops.ratio(along, length(legs))[..., None], ops.shape(bent))
                rate = ops.concatenate([rate, along], 2)
        if self.visibility:
            seen = visible(self.visibility, self.array, drops, h.shape[1])
            gain = ops.keep(gain, seen[:, :, None])
        return Paths(gain, lengths, rate)

    def _needs_direction(self) -> bool:
        return self.path_loss or self.pattern != "isotropic"

    def _prepare(self, positions: Tensor, draws: Draws | None) -> tuple[Tensor, Tensor]:
        """The checked positions, and the numbers of their drops."""
        if draws is None and (self.visibility or self.scatterers):
            raise ValueError(
                f"{type(self).__name__} has random parts, so its propagate must name draws and "
                "pass them on: super().propagate(positions, draws)"
            )
        distance, limit = length(positions), waves.MAX_WAVELENGTHS * self.array.wavelength
        rule = f"a user's range must be at most {limit:.3g} m, where float64 loses the phase"
        valid = ops.require(distance <= limit, rule, distance)
        if self._needs_direction():
            gap = waves.distance_to_panel(self.array, positions)
            valid &= ops.require(gap > 0, "a user's distance from the panel must be above 0", gap)
        return ops.spoil(positions, valid), draws and draws.drops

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


class NearFieldChannel(GeometricChannel):
    """The spherical-wave channel ``h[u, m] = sqrt(gain) exp(-j 2 pi r[u, m] / wavelength)``.

    Args:
        array: The base station's array.
        path_loss: Whether each element has the free-space gain ``(wavelength / (4 pi r))^2``.
        pattern: Of an element: "isotropic", "aperture" (projected area) or "38.901".
        visibility: Which part of the array each user sees. None: all of it.
        scatterers: Paths beside the direct one. None: line of sight only.
    """

    wavefront = staticmethod(waves.spherical)


class PlaneWaveChannel(GeometricChannel):
    """The far limit of ``NearFieldChannel``, with the same arguments.

    The path to element ``p`` is ``r - direction . p`` long; the gain is that of the centre.
    """

    wavefront = staticmethod(waves.plane)

    def _needs_direction(self) -> bool:
        return True
