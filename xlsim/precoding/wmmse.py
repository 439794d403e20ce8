"""Weighted minimum mean-square error: the yardstick for the sum rate."""

from typing import Any

from xlsim.core import nullspace, ops
from xlsim.core.ops import Tensor
from xlsim.core.settings import Count
from xlsim.core.traits import Traits
from xlsim.precoding.beams import unit_beams
from xlsim.precoding.context import Context
from xlsim.precoding.span import Combination, SpanPrecoder, regularised_inverse

_HIGHEST_SINR = 1e20  # keeps the weights finite at zero noise


class WMMSE(SpanPrecoder):
    """Beams and powers that climb to a local maximum of the sum rate (Shi et al., 2011).

    It starts from the MMSE precoder with equal powers, and no step lowers the sum rate on the
    channel that it was given. ``Downlink`` uses its powers unless told otherwise.

    Args:
        iterations: The number of steps, each about the cost of inverting the Gram matrix.
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def __init__(self, iterations: Count = 20, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.iterations = iterations

    def _combine(self, gram: Tensor, context: Context, num_elements: int) -> Combination:
        start = regularised_inverse(gram, context, num_elements, None)
        gram, own = ops.cast(gram, "complex128"), ops.eye(context.num_users)
        noise, together = context.noise_to_power(), context.together

        def slot_sum(x: Tensor) -> Tensor:
            return ops.sum(ops.keep(x[:, None, :], together), -1)

        def step(_: Tensor, weights: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
            received = ops.abs2(unit_beams(gram, weights)[1]) * power[:, None, :]
            signal = ops.diagonal(received)
            rest = ops.sum(ops.keep(received, ~own), -1) + noise + signal / _HIGHEST_SINR
            # With receive gain u and weight w = 1 + SINR for each user, and D = diag(w |u|^2), the
            # next precoder is h^H D^(1/2) inv(D^(1/2) G D^(1/2) + noise tr(D) I) diag(sqrt(w)).
            priority = ops.ratio(signal, rest * (signal + rest))
            root = ops.root(priority)
            system = ops.scale(gram, root[:, :, None] * root[:, None, :])
            load = ops.keep(slot_sum(noise * priority)[:, :, None], own)
            system = ops.complex(ops.real(system) + load, ops.imag(system))
            inverse, _ = nullspace.invert(system)
            gain = ops.root(ops.ratio(signal + rest, rest))
            weights = ops.scale(inverse, root[:, :, None] * gain[:, None, :])
            energy = ops.sum(ops.real(ops.conj(weights) * ops.matmul(gram, weights)), -2)
            return weights, ops.ratio(ops.maximum(energy, 0.0), slot_sum(energy))

        equal = 1 / slot_sum(ops.full(ops.shape(gram)[:2], 1, "float64"))
        weights, power = ops.repeat(self.iterations, step, (start.weights, equal))
        # A user that was switched off altogether keeps its first beam, with no power.
        on = (power > 0)[:, None, :]
        weights = ops.keep(weights, on) + ops.keep(start.weights, ~on)
        return start._replace(weights=weights, power=power)
