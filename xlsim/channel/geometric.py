"""The channels that follow from geometry: spherical and plane waves, with point scatterers."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, Any

from xlsim.channel import waves
from xlsim.channel.base import Channel
from xlsim.channel.geometric_links import GeometricLinks
from xlsim.channel.links import Links, Placement
from xlsim.channel.scatterers import Scatterers
from xlsim.channel.visibility import VisibilityRegions
from xlsim.core import checks
from xlsim.core.layer import saveable
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Flag, Number
from xlsim.core.traits import Traits
from xlsim.geometry.base import AntennaArray
from xlsim.geometry.orientation import UserOrientation
from xlsim.geometry.patterns import PatternChoice

saveable(Scatterers)
saveable(VisibilityRegions)


class GeometricChannel(Channel):
    """What the spherical-wave and plane-wave channels share: all but the wavefront."""

    wavefront: Callable[..., waves.Wavefront]

    def __init__(
        self,
        array: AntennaArray,
        path_loss: Flag = False,
        pattern: Annotated[Any, PatternChoice()] = "isotropic",
        visibility: VisibilityRegions | None = None,
        scatterers: Scatterers | None = None,
        user_slant: Annotated[float, Number("deg", at_least=-180, at_most=180)] = 0.0,
        *,
        user_orientation: UserOrientation | None = None,
        **kwargs: Any,
    ) -> None:
        # These come first, since the base class asks whether the channel is random.
        self.visibility = checks.instance("visibility", visibility, VisibilityRegions, True)
        self.scatterers = checks.instance("scatterers", scatterers, Scatterers, True)
        self.user_orientation = checks.instance(
            "user_orientation", user_orientation, UserOrientation, True
        )
        super().__init__(array, **kwargs)
        self.path_loss = path_loss
        self.pattern = pattern
        self.user_slant = user_slant
        if user_slant and not array.slants:
            raise ValueError(f"user_slant={user_slant:g} needs an array with a polarization")
        if (
            array.slants or user_orientation
        ):  # a user's antenna is upright in the site, however the array is turned
            self.traits = dataclasses.replace(self.traits, pose_independent=False)

    @property
    def is_random(self) -> bool:
        """Whether it has random parts, or a subclass names ``draws``."""
        return self._has_random_parts() or self._has_own_draws()

    def _has_random_parts(self) -> bool:
        is_turned_at_random = self.user_orientation and self.user_orientation.is_random
        return bool(self.visibility or self.scatterers or is_turned_at_random)

    def _has_own_draws(self) -> bool:
        return type(self).propagate is not GeometricChannel.propagate and super().is_random

    def propagate(self, positions: Tensor, draws: Draws | None = None) -> Tensor:
        if draws is None and self._has_random_parts():
            raise ValueError(
                f"{type(self).__name__} has random parts, so its propagate must name draws and "
                "pass them on: super().propagate(positions, draws)"
            )
        links = self._known_links(self._placement_in_propagate(positions, draws))
        return links.response_for_propagate()

    def needs_direction(self) -> bool:
        """Whether ``h`` is undefined for a user that stands on the panel."""
        return self.path_loss or self.pattern != "isotropic" or bool(self.array.slants)

    def _known_links(self, placement: Placement) -> Links:
        return GeometricLinks(self, placement)

    def _own_seeds(self) -> list[tuple[type, int]]:
        parts = [part for part in (self.scatterers, self.visibility) if part]
        if parts:
            return [(type(part), part.seed) for part in parts]
        # The users' orientations are no fading: all sites must share them.
        return super()._own_seeds() if self._has_own_draws() else []

    def _has_known_fading(self) -> bool:
        return self.scatterers is not None


class NearFieldChannel(GeometricChannel):
    """The spherical-wave channel, which holds at any distance from the array.

        h[u, m] = sqrt(gain[u, m]) exp(-j 2 pi r[u, m] / wavelength)

    ``r[u, m]`` is the exact distance from element m to user u, in float64 at every precision. The
    gain is 1, or the product of the free-space loss and the element's pattern.

    Args:
        array: The base station's array, with M elements.
        path_loss: Whether each element has the free-space gain ``(wavelength / (4 pi r))^2``.
        pattern: Of an element: "isotropic", "aperture" (projected area), "38.901", an
            ``ElementPattern``, or a function as for ``ElementPattern.from_function``.
        visibility: Which part of the array each user sees. None: all of it.
        scatterers: Paths beside the direct one. None: line of sight only.
        user_slant: For a polarised array: the slant of a user's antenna from the site's vertical,
            in degrees.
        user_orientation: Turns each user, with that antenna. None: all stand upright.

    Call:
        positions: [B, U, 3] in the site, in metres.
        first_drop: The number of the first drop, for the random parts. None: the next drops.

    Returns:
        ``h`` [B, U, M], complex.

    Reference:
        L. N. Ribeiro, S. Schwarz and M. Haardt, "Low-Complexity Zero-Forcing Precoding for XL-MIMO
        Transmissions", EUSIPCO 2021, arXiv:2103.00971.

    Example:
        >>> import numpy as np, xlsim
        >>> channel = xlsim.NearFieldChannel(xlsim.URA(4, 2, 3e9), path_loss=True)
        >>> h = xlsim.to_numpy(channel([[[100, 0, 0]]]))
        >>> h.shape, round(float(20 * np.log10(abs(h[0, 0, 0]))), 1)
        ((1, 1, 8), -82.0)
    """

    traits = Traits(rows_independent=True, pose_independent=True)

    wavefront = staticmethod(waves.spherical)


class PlaneWaveChannel(GeometricChannel):
    """The far limit of ``NearFieldChannel``, with the same arguments, call and result.

        h[u, m] = sqrt(gain[u]) exp(-j 2 pi (r[u] - e[u] . p[m]) / wavelength)

    User u stands ``r[u]`` from the array's centre, along the unit vector ``e[u]``, and element m at
    ``p[m]``. All elements have the gain of the centre. It holds beyond the array's
    ``fraunhofer_distance``.

    Example:
        >>> import numpy as np, xlsim
        >>> channel = xlsim.PlaneWaveChannel(xlsim.URA(2, 1, 3e9))
        >>> h = xlsim.to_numpy(channel([[[3**0.5, 1, 0]]]))[0, 0]  # 30 degrees off broadside
        >>> round(float(np.angle(h[1] / h[0], deg=True)))
        90
    """

    traits = Traits(rows_independent=True, pose_independent=True)

    wavefront = staticmethod(waves.plane)

    def needs_direction(self) -> bool:
        return True
