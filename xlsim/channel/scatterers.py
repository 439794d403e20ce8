"""Point scatterers, each of which adds a single-bounce path to every user."""

import dataclasses
import math

from xlsim.core import checks, ops
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Settings
from xlsim.geometry.angles import length, to_cartesian


@dataclasses.dataclass(frozen=True)
class Scatterers(Settings):
    """Scatterers that the users of a drop share. Each bounce has a Gaussian coefficient.

    Args:
        num_scatterers: Scatterers in a drop.
        rician_factor_db: A user's direct power over its mean scattered power. Their sum is the
            power that the user has without scatterers.
        min_distance: Ranges from the array are uniform from this...
        max_distance: ...to this, in metres.
        azimuth_spread: Azimuths are uniform within plus and minus this, in degrees.
        elevation_spread: Elevations likewise.
        seed: The scatterers of drop ``i`` depend on this and on ``i`` alone.
    """

    num_scatterers: int = 10
    rician_factor_db: float = 10.0
    min_distance: float = 5.0
    max_distance: float = 50.0
    azimuth_spread: float = 60.0
    elevation_spread: float = 30.0
    seed: int = 1

    def __post_init__(self) -> None:
        nearest = checks.number("min_distance", self.min_distance, above=0)
        self._store(
            num_scatterers=checks.integer("num_scatterers", self.num_scatterers),
            rician_factor_db=checks.decibels("rician_factor_db", self.rician_factor_db),
            min_distance=nearest,
            max_distance=checks.number("max_distance", self.max_distance, at_least=nearest),
            azimuth_spread=checks.spread("azimuth_spread", self.azimuth_spread, 90),
            elevation_spread=checks.spread("elevation_spread", self.elevation_spread, 90),
            seed=checks.seed(self.seed),
        )


def direct_share(scatterers: Scatterers | None) -> float:
    """``K / (K + 1)``: the direct path's share of the power."""
    return 1.0 if scatterers is None else 1 / (1 + 10 ** (-scatterers.rician_factor_db / 10))


def place(scatterers: Scatterers, drops: Tensor) -> Tensor:
    """[B, S, 3]: where the scatterers stand."""
    draws, shape = Draws(scatterers.seed, drops), (scatterers.num_scatterers,)
    return to_cartesian(
        draws.uniform("scatterer range", shape, scatterers.min_distance, scatterers.max_distance),
        math.radians(scatterers.azimuth_spread) * draws.uniform("scatterer azimuth", shape, -1, 1),
        math.radians(scatterers.elevation_spread) * draws.uniform("scatterer height", shape, -1, 1),
    )


def bounces(
    scatterers: Scatterers, drops: Tensor, legs: Tensor, wavelength: float, real_dtype: str
) -> Tensor:
    """[B, U, S]: the coefficient of each bounce, with the phase of its leg [B, U, S, 3] to a user.

    A user's coefficients have a mean total power of ``1 / (K + 1)``.
    """
    share = 1 / (1 + 10 ** (scatterers.rician_factor_db / 10)) / scatterers.num_scatterers
    draws = Draws(scatterers.seed, drops)
    gaussian = draws.complex_normal("bounce", tuple(legs.shape[1:3]), real_dtype)
    return math.sqrt(share) * gaussian * ops.phasor(length(legs) / -wavelength, real_dtype)
