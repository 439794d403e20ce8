"""Regularised zero-forcing."""

import math
from typing import Any

from xlsim.core.ops import Tensor
from xlsim.core.settings import Regularization
from xlsim.core.traits import Traits
from xlsim.precoding.context import Context
from xlsim.precoding.span import Combination, SpanPrecoder, regularised_inverse


class RZF(SpanPrecoder):
    """``g = h^H inv(h h^H + alpha I)`` with unit columns.

    Args:
        regularization: ``alpha``. None gives the MMSE precoder: the users of the slot times
            ``noise_power / tx_power``.
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def __init__(self, regularization: Regularization = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.regularization: Any = None if regularization == "mmse" else regularization

    def capacity(self, num_elements: int) -> float:
        return num_elements if self.regularization == 0 else math.inf

    def _combine(self, gram: Tensor, context: Context, num_elements: int) -> Combination:
        return regularised_inverse(gram, context, num_elements, self.regularization)
