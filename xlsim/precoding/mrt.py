"""Maximum-ratio transmission."""

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.core.traits import Traits
from xlsim.precoding.base import Precoder
from xlsim.precoding.beams import Beams, DenseBeams
from xlsim.precoding.context import Context, require_finite_energy


class MRT(Precoder):
    """``g = h^H`` with unit columns: the most signal, with no regard for interference."""

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    in_span = True

    def design(self, h: Tensor, context: Context) -> Beams:
        energy = ops.sum(ops.abs2(h), -1)
        g = ops.swapaxes(ops.normalise(ops.conj(h)))
        valid = require_finite_energy(energy)
        return DenseBeams(g=g, flagged=energy == 0, valid=valid, unit_norm=True)
