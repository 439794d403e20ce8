"""Gaussian errors in the channel and in the users' angles."""

import math
from typing import Annotated, Any

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Number, Seed
from xlsim.core.traits import Traits
from xlsim.estimation.base import Estimator, Report
from xlsim.geometry.angles import coordinates, direction, length, to_cartesian

_Error = Annotated[float, Number("dB", at_least=-300, at_most=300, usual=(-300, 10))]


class EstimationError(Estimator):
    """Adds independent Gaussian errors to the channel and to the users' angles.

    Args:
        nmse_db: The error's power at each element over the user's mean power per element.
            None: the channel is known exactly.
        angle_error: Standard deviation, in degrees, of the errors of azimuth and of elevation
            in the array's frame.
        seed: The errors of drop ``i`` depend on this and on ``i`` alone.
    """

    traits = Traits(rows_independent=True, pose_independent=True)

    stream = ""

    def __init__(
        self,
        nmse_db: _Error | None = None,
        angle_error: Annotated[float, Number("deg", at_least=0)] = 0.0,
        seed: Seed = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.nmse_db, self.angle_error, self.seed = nmse_db, angle_error, seed

    def estimate(  # type: ignore[override]
        self, h: Tensor, known: Report, draws: Draws, array: Any = None
    ) -> Report:
        positions, noise = known.positions, known.noise
        if self.nmse_db is not None:
            variance = 10 ** (self.nmse_db / 10) * ops.mean(ops.abs2(h), -1, keepdims=True)
            error = draws.complex_normal("channel error", tuple(h.shape[1:]), self.real_dtype)
            h = h + ops.scale(error, ops.root(variance))
            noise = ops.cast(variance[..., 0], "float64") + (0 if noise is None else noise)
        if self.angle_error:
            if positions is None:
                raise ValueError(f"angle_error={self.angle_error} needs the users' positions")
            error = math.radians(self.angle_error) * draws.normal("angle error", (h.shape[1], 2))
            local = array.to_local(positions) if array else positions
            azimuth, elevation = direction(*coordinates(local))
            local = to_cartesian(length(local), azimuth + error[..., 0], elevation + error[..., 1])
            positions = array.to_site(local) if array else local
        return known._replace(h=h, positions=positions, noise=noise)
