"""Point scatterers, each of which adds a single-bounce path to every user."""

import dataclasses
import math
from typing import Annotated, Any

from xlsim.channel import polarization, waves
from xlsim.channel.polarization import Antenna
from xlsim.core import ops
from xlsim.core.constructors import Settings
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import AtMost, Count, Length, Level, Number, Seed
from xlsim.geometry.angles import coordinates, length, to_cartesian
from xlsim.geometry.base import AntennaArray

_THETA, _PHI = 0, 1  # the two polarisations of a wave


@dataclasses.dataclass(frozen=True)
class Scatterers(Settings):
    """Point scatterers for ``NearFieldChannel`` and ``PlaneWaveChannel``: Rician fading.

        h[u] = sqrt(K / (K + 1)) direct[u] + sum over s of c[u, s] response[s]

    The users of a drop share the S scatterers. ``response[s]`` [M] is the wave from the array to
    one of them, with unit norm. ``c[u, s]`` is Gaussian, with the variance
    ``|direct[u]|^2 / ((K + 1) S)``. Ranges and angles are those of the array's frame.

    Args:
        num_scatterers: Scatterers in a drop.
        rician_factor_db: A user's direct power over its mean scattered power. Their sum is the
            power that the user has without scatterers.
        min_distance: Ranges from the array are uniform from this...
        max_distance: ...to this, in metres.
        azimuth_spread: Azimuths are uniform within plus and minus this, in degrees.
        elevation_spread: Elevations likewise.
        seed: The scatterers of drop ``i`` depend on this and on ``i`` alone.
        xpr_db: For a polarised array: the mean power that keeps its polarisation in a bounce over
            that which changes it. The default is that of TR 38.901's UMi without line of sight.

    Example:
        >>> import xlsim
        >>> scatterers = xlsim.Scatterers(num_scatterers=3, rician_factor_db=6)
        >>> channel = xlsim.NearFieldChannel(xlsim.URA(4, 2, 3e9), scatterers=scatterers)
        >>> tuple(channel.paths([[[20, 5, 0]]]).gain.shape)  # the direct path, and three more
        (1, 1, 4, 8)
        >>> round(xlsim.to_numpy(channel.mean_gain([[[20, 5, 0]]])).item(), 3)  # as without them
        8.0
    """

    num_scatterers: Count = 10
    rician_factor_db: Level = 10.0
    min_distance: Annotated[Length, AtMost("max_distance")] = 5.0
    max_distance: Length = 50.0
    azimuth_spread: Annotated[float, Number("deg", at_least=0, at_most=90)] = 60.0
    elevation_spread: Annotated[float, Number("deg", at_least=0, at_most=90)] = 30.0
    seed: Seed = 1
    xpr_db: Level = 8.0


def direct_share(scatterers: Scatterers | None) -> float:
    """``K / (K + 1)``: the direct path's share of the power."""
    return 1.0 if scatterers is None else 1 / (1 + 10 ** (-scatterers.rician_factor_db / 10))


class Bounces:
    """The S scatterers of some drops, and the Gaussian coefficient of each bounce to a user.

    For a polarised array a bounce has a 2 x 2 matrix of them, from the polarisations theta and phi
    in which a wave arrives to those in which it leaves. The lists that the methods return then have
    an entry for each polarisation of arrival, and otherwise a single one.

    Attributes:
        points: [B, S, 3]: where the scatterers stand, in the array's frame.
    """

    def __init__(
        self,
        scatterers: Scatterers,
        array: AntennaArray,
        drops: Tensor,
        num_users: int,
        real_dtype: str,
    ) -> None:
        self._array = array
        self._dtype = real_dtype
        draws = Draws(scatterers.seed, drops)
        self.points = _place(scatterers, draws)

        # A user's coefficients have a mean total power of 1 / (K + 1).
        scattered_share = 1 / (1 + 10 ** (scatterers.rician_factor_db / 10))
        self._variance = scattered_share / scatterers.num_scatterers
        self._co_polar_share = 1 / (1 + 10 ** (-scatterers.xpr_db / 10))

        def gaussian(purpose: str) -> Tensor:
            shape = (num_users, scatterers.num_scatterers)
            return math.sqrt(self._variance) * draws.complex_normal(purpose, shape, real_dtype)

        self._gaussians: Any
        if array.slants:
            self._gaussians = [
                [gaussian(f"bounce {arriving} to {leaving}") for leaving in (_THETA, _PHI)]
                for arriving in (_THETA, _PHI)
            ]
        else:
            self._gaussians = gaussian("bounce")

    def legs(self, users: Tensor) -> Tensor:
        """[B, U, S, 3]: the vectors from the scatterers to ``users`` [B, U, 3]."""
        return users[:, :, None] - self.points[:, None]

    def coefficients(self, legs: Tensor, antenna: Antenna) -> list[Tensor]:
        """[B, U, S]: what a user's antenna takes of each bounce, with the phase of its leg."""
        phase = ops.phasor(length(legs) / -self._array.wavelength, self._dtype)
        if not self._array.slants:
            return [self._gaussians * phase]
        return [
            ops.scale(gaussians[_THETA] * phase, weights[_THETA])
            + ops.scale(gaussians[_PHI] * phase, weights[_PHI])
            for gaussians, weights in zip(
                self._gaussians, self._weights(legs, antenna), strict=True
            )
        ]

    def variances(self, legs: Tensor, antenna: Antenna) -> list[Tensor]:
        """[B, U, S]: the mean power of the ``coefficients``."""
        if not self._array.slants:
            return [ops.full(ops.shape(legs)[:3], self._variance, self._dtype)]
        return [
            self._variance * (theta * theta + phi * phi)
            for theta, phi in self._weights(legs, antenna)
        ]

    def _weights(self, legs: Tensor, antenna: Antenna) -> list[list[Tensor]]:
        """``[arriving][leaving]``: the real amplitude [B, U, S] with which a Gaussian is heard."""
        towards_user = coordinates(legs)
        field = polarization.user_field(self._array, antenna, towards_user)
        theta_and_phi = polarization.sphere_axes(self._array.rotation.T, towards_user)
        taken = [waves.dot(field, axis) for axis in theta_and_phi]

        def weight(arriving: int, leaving: int) -> Tensor:
            share = self._co_polar_share if arriving == leaving else 1 - self._co_polar_share
            return ops.cast(math.sqrt(share) * taken[leaving], self._dtype)

        return [[weight(arriving, _THETA), weight(arriving, _PHI)] for arriving in (_THETA, _PHI)]


def _place(scatterers: Scatterers, draws: Draws) -> Tensor:
    """[B, S, 3]: points that are uniform in range, in azimuth and in elevation."""
    shape = (scatterers.num_scatterers,)
    return to_cartesian(
        draws.uniform("scatterer range", shape, scatterers.min_distance, scatterers.max_distance),
        math.radians(scatterers.azimuth_spread) * draws.uniform("scatterer azimuth", shape, -1, 1),
        math.radians(scatterers.elevation_spread) * draws.uniform("scatterer height", shape, -1, 1),
    )
