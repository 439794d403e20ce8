"""Zero-forcing."""

from xlsim.core.ops import Tensor
from xlsim.core.traits import Traits
from xlsim.precoding.context import Context
from xlsim.precoding.span import Combination, SpanPrecoder, regularised_inverse


class ZF(SpanPrecoder):
    """Zero-forcing: each beam has a null at all other users of its slot.

        g = h^H inv(h h^H), with its columns scaled to unit norm

    It costs O(U^2 M), and serves up to M users in a slot. A user that loses more than 30 dB of gain
    to its nulls is flagged. Users with one channel share a beam.

    Call:
        h: [B, U, M] complex. schedule: As for ``Precoder``.

    Returns:
        Unit-norm beams [B, M, U].

    Example:
        >>> import numpy as np, xlsim
        >>> h = np.array([[[1, 0], [1, 1]]])
        >>> abs(h @ xlsim.to_numpy(xlsim.ZF()(h))).round(2).tolist()
        [[[0.71, 0.0], [0.0, 1.0]]]
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def capacity(self, num_elements: int) -> float:
        return num_elements

    def _combine(self, gram: Tensor, context: Context, num_elements: int) -> Combination:
        return regularised_inverse(gram, context, num_elements, 0.0)
