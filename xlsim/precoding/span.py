"""The base of the precoders whose beams are combinations of the users' channels."""

from typing import NamedTuple

from xlsim.core import nullspace, ops
from xlsim.core.ops import Tensor
from xlsim.precoding.base import Precoder
from xlsim.precoding.beams import Beams, SpanBeams, unit_beams
from xlsim.precoding.context import Context, require_finite_energy


class Combination(NamedTuple):
    """Weights [B, U, U] complex128 for ``h^H``, with the fields of ``Beams`` that go with them."""

    weights: Tensor
    flagged: Tensor
    valid: Tensor
    power: Tensor | None = None


class SpanPrecoder(Precoder):
    """``g = h^H @ weights``, with weights that follow from the Gram matrix ``h @ h^H`` alone."""

    in_span = True

    def _combine(self, gram: Tensor, context: Context, num_elements: int) -> Combination:
        """The weights for a Gram matrix that is zero between users of different slots."""
        raise NotImplementedError

    def design(self, h: Tensor, context: Context) -> Beams:
        gram = ops.gram(h)
        energy = ops.diagonal(ops.real(gram))
        valid = require_finite_energy(energy)
        found = self._combine(ops.keep(gram, context.together), context, h.shape[2])
        weights, response = unit_beams(gram, found.weights)
        return SpanBeams(
            h=h,
            weights=weights,
            response=response,
            flagged=(energy == 0) | found.flagged,
            valid=valid & found.valid,
            power=found.power,
            unit_norm=True,
        )


def regularised_inverse(
    gram: Tensor, context: Context, num_elements: int, regularization: float | None
) -> Combination:
    """``inv(gram + alpha I)``. See ``Context.regularised``."""
    valid: Tensor = True
    if regularization == 0:
        valid = context.require_room(num_elements, "num_elements")
    else:
        gram = context.regularised(gram, regularization)
    weights, residual = nullspace.invert(gram)
    return Combination(weights, residual < nullspace.FLAG_BELOW, valid)
