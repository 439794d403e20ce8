"""Maximum-ratio transmission."""

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.core.traits import Traits
from xlsim.precoding.base import Precoder
from xlsim.precoding.beams import Beams, DenseBeams
from xlsim.precoding.context import Context, require_finite_energy


class MRT(Precoder):
    """Maximum-ratio transmission: the most signal, with no regard for interference.

        g[:, u] = conj(h[u]) / |h[u]|

    It costs O(U M), and serves any number of users.

    Call:
        h: [B, U, M] complex. See ``Precoder`` for the other arguments, which it does not need.

    Returns:
        Unit-norm beams [B, M, U].

    Example:
        >>> import numpy as np, xlsim
        >>> h = np.array([[[3, 4j]]])
        >>> abs(h @ xlsim.to_numpy(xlsim.MRT()(h))).round(2).item()  # the norm of the channel
        5.0
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def design(self, h: Tensor, context: Context) -> Beams:
        gains = ops.sum(ops.abs2(h), -1)
        g = ops.swapaxes(ops.normalise(ops.conj(h)))
        valid = require_finite_energy(gains)
        return DenseBeams(g=g, flagged=gains == 0, valid=valid, unit_norm=True)
