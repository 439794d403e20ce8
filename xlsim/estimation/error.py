"""What the base station believes: the channel and the users' angles, with errors."""

import math
from typing import Any, NamedTuple

from xlsim.core import checks, ops, tensors
from xlsim.core.layer import Layer
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws, DropCounter
from xlsim.geometry.angles import coordinates, direction, length, to_cartesian


class Estimate(NamedTuple):
    """Channels [B, U, M], and positions [B, U, 3] or None, as scheduler and precoder see them."""

    h: Tensor
    positions: Tensor | None = None


class EstimationError(Layer):
    """Adds independent Gaussian errors to the channel and to the users' angles.

    Args:
        nmse_db: The error's power at each element over the user's mean power per element.
            None: the channel is known exactly.
        angle_error: Standard deviation, in degrees, of the errors of azimuth and of elevation.
        seed: The errors of drop ``i`` depend on this and on ``i`` alone.
    """

    def __init__(
        self, nmse_db: float | None = None, angle_error: float = 0.0, seed: int = 1, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.nmse_db = None if nmse_db is None else checks.decibels("nmse_db", nmse_db)
        self.angle_error = checks.number("angle_error", angle_error, at_least=0)
        self.seed = checks.seed(seed)
        self.counter = DropCounter()

    def call(self, h: Any, positions: Any = None, first_drop: Any = None) -> Estimate:
        """Estimate ``h`` [B, U, M] and ``positions`` [B, U, 3], for drops from ``first_drop``."""
        h = tensors.as_channel(h, self.complex_dtype)
        positions = None if positions is None else tensors.as_positions(positions, h)
        draws = Draws(self.seed, self.counter(ops.shape(h)[0], first_drop))
        if self.nmse_db is not None:
            variance = 10 ** (self.nmse_db / 10) * ops.mean(ops.abs2(h), -1, keepdims=True)
            error = draws.complex_normal("channel error", tuple(h.shape[1:]), self.real_dtype)
            h = h + ops.scale(error, ops.root(variance))
        if self.angle_error:
            if positions is None:
                raise ValueError(f"angle_error={self.angle_error} needs the users' positions")
            error = math.radians(self.angle_error) * draws.normal("angle error", (h.shape[1], 2))
            azimuth, elevation = direction(*coordinates(positions))
            positions = to_cartesian(
                length(positions), azimuth + error[..., 0], elevation + error[..., 1]
            )
        return Estimate(h, positions)
