"""Regularised zero-forcing by the randomised Kaczmarz method."""

import math
from typing import Any

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Count, Regularization, Seed
from xlsim.core.traits import Traits
from xlsim.precoding.context import Context
from xlsim.precoding.span import Combination, SpanPrecoder

_USUAL_SWEEPS = 10
_FLAG_ABOVE = 1e-3  # the squared residual of a user's equations, whose right side has unit norm


class Kaczmarz(SpanPrecoder):
    """Approaches ``RZF`` without an inverse, by meeting one user's equation at a time.

    Each sweep takes the users in a new random order, which is the same in all drops. The iterates
    are those of the method on the rows of ``[h, sqrt(alpha) I]``, but are computed from the Gram
    matrix. A user whose equations are not yet met is flagged.

    Args:
        iterations: The number of equations that are met. None: ten for each user.
        regularization: As for ``RZF``.
        seed: Of the order.
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def __init__(
        self,
        iterations: Count | None = None,
        regularization: Regularization = None,
        seed: Seed = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.iterations, self.seed = iterations, seed
        self.regularization: Any = None if regularization == "mmse" else regularization

    def capacity(self, num_elements: int) -> float:
        return num_elements if self.regularization == 0 else math.inf

    def _combine(self, gram: Tensor, context: Context, num_elements: int) -> Combination:
        users, valid = context.num_users, context.valid
        if self.regularization == 0:
            valid = context.require_room(num_elements, "num_elements")
        system = context.regularised(ops.cast(gram, "complex128"), self.regularization)
        steps, wanted = ops.ratio(1.0, ops.diagonal(ops.real(system))), ops.eye(users, "complex128")
        count = self.iterations or _USUAL_SWEEPS * users
        keys = Draws(self.seed, [0]).uniform("order", (math.ceil(count / users), users))
        order = ops.reshape(ops.ranks(keys), (-1,))

        def meet(step: Tensor, weights: Tensor) -> tuple[Tensor]:
            user = ops.take(order, step, 0)
            rest = ops.take(wanted, user, 0) - ops.matmul(
                ops.take(system, user, 1)[:, None], weights
            )
            return (
                weights + ops.scale(rest, ops.keep(steps, ops.arange(users) == user)[..., None]),
            )

        (weights,) = ops.repeat(count, meet, (ops.keep(system, ops.convert(False)),))
        # Each equation is weighed by its user's gain, so that a strong one does not hide the rest.
        missed = ops.abs2(ops.matmul(system, weights) - wanted) * steps[:, :, None]
        return Combination(weights, ops.sum(missed, 1) > _FLAG_ABOVE * steps, valid)
