"""Zero-forcing."""

from xlsim.core.ops import Tensor
from xlsim.core.traits import Traits
from xlsim.precoding.context import Context
from xlsim.precoding.span import Combination, SpanPrecoder, regularised_inverse


class ZF(SpanPrecoder):
    """``g = h^H inv(h h^H)`` with unit columns: each beam has a null at the slot's other users.

    It costs O(U^2 M), and serves up to M users in a slot.
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def capacity(self, num_elements: int) -> float:
        return num_elements

    def _combine(self, gram: Tensor, context: Context, num_elements: int) -> Combination:
        return regularised_inverse(gram, context, num_elements, 0.0)
