"""The channels that follow from geometry: spherical and plane waves, with point scatterers."""

import dataclasses
import math
from collections.abc import Callable
from typing import Annotated, Any

from xlsim.channel import gains, polarization, waves
from xlsim.channel.base import Channel, Paths
from xlsim.channel.polarization import Antenna
from xlsim.channel.scatterers import Scatterers, bounces, direct_share, place, polarized_bounces
from xlsim.channel.visibility import VisibilityRegions, visible
from xlsim.core import checks, ops
from xlsim.core.layer import saveable
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Choice, Flag, Number
from xlsim.core.traits import Traits
from xlsim.geometry.angles import coordinates, length
from xlsim.geometry.base import AntennaArray

saveable(Scatterers)
saveable(VisibilityRegions)


class GeometricChannel(Channel):
    """What the spherical-wave and plane-wave channels share: all but the wavefront."""

    wavefront: Callable[..., waves.Wavefront]

    def __init__(
        self,
        array: AntennaArray,
        path_loss: Flag = False,
        pattern: Annotated[str, Choice(*gains.PATTERNS)] = "isotropic",
        visibility: VisibilityRegions | None = None,
        scatterers: Scatterers | None = None,
        user_slant: Annotated[float, Number("deg", at_least=-180, at_most=180)] = 0.0,
        **kwargs: Any,
    ) -> None:
        self.visibility = checks.instance("visibility", visibility, VisibilityRegions, True)
        self.scatterers = checks.instance("scatterers", scatterers, Scatterers, True)
        super().__init__(array, **kwargs)
        self.path_loss, self.pattern, self.user_slant = path_loss, pattern, user_slant
        if user_slant and not array.slants:
            raise ValueError(f"user_slant={user_slant:g} needs an array with a polarization")

    @property
    def is_random(self) -> bool:
        is_extended = type(self).propagate is not GeometricChannel.propagate
        return bool(self.visibility or self.scatterers or (is_extended and super().is_random))

    def propagate(self, positions: Tensor, draws: Draws | None = None) -> Tensor:
        antenna = Antenna(slant=self.user_slant)
        positions, drops = self._prepare(positions, draws)
        front = self.wavefront(self.array, positions)
        scalar = self._respond(front)
        h = self._coupled(scalar, front, antenna)
        if self.scatterers:
            _, _, ports = self._scatter(scalar, positions, drops, antenna)
            scattered = [ops.matmul(coefficients, responses) for coefficients, responses in ports]
            h = sum(scattered, math.sqrt(direct_share(self.scatterers)) * h)
        if self.visibility:
            h = ops.keep(h, visible(self.visibility, self.array, drops, h.shape[1]))
        return h

    def paths(self, positions: Any, velocities: Any = None, first_drop: Any = None) -> Paths:
        """The same channel path by path, for users with ``velocities`` [B, U, 3] in m/s."""
        return GeometricChannel.antenna_paths(self, Antenna(), positions, velocities, first_drop)

    def antenna_paths(
        self, antenna: Antenna, positions: Any, velocities: Any, first_drop: Any
    ) -> Paths:
        if antenna.slant is None:
            antenna = dataclasses.replace(antenna, slant=self.user_slant)
        elif not self.array.slants:
            raise ValueError("user_array has a polarization, so the channel's array needs one too")
        positions = self._checked(positions)
        velocities = self._local_velocities(velocities, positions)
        draws = self._draws(ops.shape(positions)[0], first_drop)
        positions, drops = self._prepare(positions, draws)
        aside = None if antenna.offset is None else ops.convert(self.array.turned(antenna.offset))
        front = self.wavefront(self.array, positions, aside)
        scalar = self._respond(front)
        direct = math.sqrt(direct_share(self.scatterers)) * self._coupled(scalar, front, antenna)
        gain, lengths, rate = self._direct(direct, front, velocities)
        if self.scatterers:
            positions = positions if aside is None else positions + aside
            front, legs, ports = self._scatter(scalar, positions, drops, antenna)
            first, *rest = (weights[..., None] * responses[:, None] for weights, responses in ports)
            gain = ops.concatenate([gain, sum(rest, first)], 2)
            bent = front.flatten(front.path_length, self.array)[:, None] + length(legs)[..., None]
            lengths = ops.concatenate([lengths, bent], 2)
            if rate is not None:
                along = ops.sum(legs * velocities[:, :, None], -1)
                along = ops.broadcast_to(ops.ratio(along, length(legs))[..., None], ops.shape(bent))
                rate = ops.concatenate([rate, along], 2)
        if self.visibility:
            seen = visible(self.visibility, self.array, drops, gain.shape[1])
            gain = ops.keep(gain, seen[:, :, None])
        return Paths(gain, lengths, rate)

    def _needs_direction(self) -> bool:
        return self.path_loss or self.pattern != "isotropic" or bool(self.array.slants)

    def _prepare(self, positions: Tensor, draws: Draws | None) -> tuple[Tensor, Tensor]:
        """The checked positions in the array's frame, and the numbers of their drops."""
        if draws is None and (self.visibility or self.scatterers):
            raise ValueError(
                f"{type(self).__name__} has random parts, so its propagate must name draws and "
                "pass them on: super().propagate(positions, draws)"
            )
        positions = self.array.to_local(positions)
        distance, limit = length(positions), waves.MAX_WAVELENGTHS * self.array.wavelength
        rule = f"a user's range must be at most {limit:.3g} m, where float64 loses the phase"
        valid = ops.require(distance <= limit, rule, distance)
        if self._needs_direction():
            gap = waves.clearance(self.array, positions)
            valid &= ops.require(gap > 0, "a user's distance from the panel must be above 0", gap)
        return ops.set_nan(positions, valid), draws and draws.drops

    def _respond(self, front: waves.Wavefront) -> Tensor:
        """[B, N, M]: ``sqrt(gain) exp(-j 2 pi r / wavelength)``, before any polarisation."""
        h = front.phasor(self.array.wavelength, self.real_dtype)
        laws = [gains.free_space if self.path_loss else None, gains.PATTERNS[self.pattern]]
        seen = gains.seen_by_elements(self.array, front.vector) if laws[1] else front.vector
        if any(laws):
            *vector, distance = (ops.cast(x, self.real_dtype) for x in (*seen, front.distance))
            factors = (law(self.array, tuple(vector), distance) for law in laws if law)
            h = ops.scale(h, ops.root(math.prod(factors)))
        return front.flatten(h, self.array)

    def _coupled(self, h: Tensor, front: waves.Wavefront, antenna: Antenna) -> Tensor:
        """What a user's antenna takes of the waves ``h`` along ``front``."""
        if not self.array.slants:
            return h
        return self._along(h, front, polarization.user_field(self.array, antenna, front.vector))

    def _along(self, h: Tensor, front: waves.Wavefront, field: waves.Vector) -> Tensor:
        """The part of each port's wave that is polarised along ``field``."""
        ports = polarization.element_fields(self.array, front, self.pattern == "aperture")
        shares = front.join([front.filled(waves.dot(port, field)) for port in ports])
        return ops.scale(h, ops.cast(shares, self.real_dtype))

    def _scatter(
        self, direct: Tensor, positions: Tensor, drops: Tensor, antenna: Antenna
    ) -> tuple[waves.Wavefront, Tensor, list[tuple[Tensor, Tensor]]]:
        """The scatterers' wavefront, their legs [B, U, S, 3] to the users, and their channel.

        That is a sum of products of coefficients [B, U, S] and responses [B, S, M]: one, or one for
        each polarisation that a scatterer receives.
        """
        points = place(self.scatterers, drops)
        front = self.wavefront(self.array, points)
        legs = positions[:, :, None] - points[:, None]
        strength = ops.root(ops.sum(ops.abs2(direct), -1, keepdims=True))
        responses = ops.normalise(self._respond(front))
        drawn = self.scatterers, drops, legs, self.array.wavelength, self.real_dtype
        if not self.array.slants:
            return front, legs, [(ops.scale(bounces(*drawn), strength), responses)]
        site, leaving = self.array.rotation.T, coordinates(legs)
        field = polarization.user_field(self.array, antenna, leaving)
        taken = [waves.dot(field, x) for x in polarization.sphere_axes(site, leaving)]
        arriving = polarization.sphere_axes(site, front.vector)
        pairs = zip(polarized_bounces(taken, *drawn), arriving, strict=True)
        ports = [(ops.scale(x, strength), self._along(responses, front, y)) for x, y in pairs]
        return front, legs, ports


class NearFieldChannel(GeometricChannel):
    """The spherical-wave channel ``h[u, m] = sqrt(gain) exp(-j 2 pi r[u, m] / wavelength)``.

    Args:
        array: The base station's array.
        path_loss: Whether each element has the free-space gain ``(wavelength / (4 pi r))^2``.
        pattern: Of an element: "isotropic", "aperture" (projected area) or "38.901".
        visibility: Which part of the array each user sees. None: all of it.
        scatterers: Paths beside the direct one. None: line of sight only.
        user_slant: For a polarised array: the slant of a user's antenna from the site's vertical.
    """

    traits = Traits(rows_independent=True, pose_independent=True)

    wavefront = staticmethod(waves.spherical)


class PlaneWaveChannel(GeometricChannel):
    """The far limit of ``NearFieldChannel``, with the same arguments.

    The path to element ``p`` is ``r - direction . p`` long; the gain is that of the centre.
    """

    traits = Traits(rows_independent=True, pose_independent=True)

    wavefront = staticmethod(waves.plane)

    def _needs_direction(self) -> bool:
        return True
