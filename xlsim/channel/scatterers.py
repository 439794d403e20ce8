"""Point scatterers, each of which adds a single-bounce path to every user."""

import dataclasses
import math
from typing import Annotated, Any

from xlsim.core import ops
from xlsim.core.constructors import Settings
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import AtMost, Count, Length, Level, Number, Seed
from xlsim.geometry.angles import length, to_cartesian


@dataclasses.dataclass(frozen=True)
class Scatterers(Settings):
    """Scatterers that the users of a drop share. Each bounce has a Gaussian coefficient.

    Their ranges and angles are those of the array's frame.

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


def place(scatterers: Scatterers, drops: Tensor) -> Tensor:
    """[B, S, 3]: where the scatterers stand."""
    draws, shape = Draws(scatterers.seed, drops), (scatterers.num_scatterers,)
    return to_cartesian(
        draws.uniform("scatterer range", shape, scatterers.min_distance, scatterers.max_distance),
        math.radians(scatterers.azimuth_spread) * draws.uniform("scatterer azimuth", shape, -1, 1),
        math.radians(scatterers.elevation_spread) * draws.uniform("scatterer height", shape, -1, 1),
    )


def bounces(
    scatterers: Scatterers,
    drops: Tensor,
    legs: Tensor,
    wavelength: float,
    real_dtype: str,
    purpose: str = "bounce",
) -> Tensor:
    """[B, U, S]: the coefficient of each bounce, with the phase of its leg [B, U, S, 3] to a user.

    A user's coefficients have a mean total power of ``1 / (K + 1)``.
    """
    share = 1 / (1 + 10 ** (scatterers.rician_factor_db / 10)) / scatterers.num_scatterers
    draws = Draws(scatterers.seed, drops)
    gaussian = draws.complex_normal(purpose, tuple(legs.shape[1:3]), real_dtype)
    return math.sqrt(share) * gaussian * ops.phasor(length(legs) / -wavelength, real_dtype)


def polarized_bounces(taken: list[Tensor], scatterers: Scatterers, *drawn: Any) -> list[Tensor]:
    """``bounces`` for waves that reach a scatterer polarised along theta, and along phi.

    Each entry of a bounce's 2 x 2 matrix is Gaussian. ``taken`` is the part [B, U, S] that a user's
    antenna takes of a wave that leaves along theta, and along phi.
    """
    kept = 1 / (1 + 10 ** (-scatterers.xpr_db / 10))

    def entry(arriving: int, leaving: int) -> Tensor:
        gaussian = bounces(scatterers, *drawn, f"bounce {arriving} to {leaving}")  # type: ignore[call-arg]
        weight = math.sqrt(kept if arriving == leaving else 1 - kept) * taken[leaving]
        return ops.scale(gaussian, ops.cast(weight, ops.real_dtype(gaussian)))

    return [entry(arriving, 0) + entry(arriving, 1) for arriving in (0, 1)]
