"""The base of the precoders whose beams are combinations of the users' channels."""

from typing import NamedTuple

from xlsim.core import nullspace, ops, pieces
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
        gram, energy = ops.compiled(_gram, ops.size(h))(h)
        valid = require_finite_energy(energy)
        within = gram if context.schedule is None else ops.keep(gram, context.together)
        found = self._combine(within, context, h.shape[2])
        weights, response = ops.compiled(unit_beams, nullspace.work(gram))(gram, found.weights)
        return SpanBeams(
            h=h,
            weights=weights,
            response=response,
            flagged=(energy == 0) | found.flagged,
            valid=valid & found.valid,
            power=found.power,
            unit_norm=True,
        )


def _gram(h: Tensor) -> tuple[Tensor, Tensor]:
    gram = pieces.over_drops(ops.gram, h)
    return gram, ops.diagonal(ops.real(gram))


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
