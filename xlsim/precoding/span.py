"""The precoders whose beams are combinations of the users' channels: ``g = h^H @ weights``."""

import dataclasses
from typing import NamedTuple

from xlsim.core import nullspace, ops, pieces
from xlsim.core.ops import Tensor
from xlsim.precoding.base import Precoder
from xlsim.precoding.beams import Beams, mixed, unit_beams
from xlsim.precoding.context import Context, require_finite_energy


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SpanBeams(Beams):
    """``g = h^H @ weights``.

    Attributes:
        h: [B, U, M].
        weights: [B, U, U] complex128.
        response: ``h @ g``, which came with the weights.
    """

    h: Tensor
    weights: Tensor
    response: Tensor

    def matrix(self) -> Tensor:
        weights = ops.cast(ops.swapaxes(self.weights), ops.dtype(self.h))
        # A single-precision Gram matrix gives the norm of a flagged user's beam only roughly.
        return ops.swapaxes(ops.normalise(ops.matmul(weights, ops.conj(self.h))))

    def effective(self, h: Tensor) -> Tensor:
        if h is self.h:
            return ops.cast(self.response, ops.dtype(h))
        # XLA takes the first conjugate on its way into the product, but would store the second.
        return mixed(ops.conj(ops.matmul(ops.conj(h), self.h, transpose_b=True)), self.weights)


class Combination(NamedTuple):
    """How the users' channels are combined into beams of any norm.

    Attributes:
        weights: [B, U, U] complex128.
        flagged, valid, power: As in ``Beams``.
    """

    weights: Tensor
    flagged: Tensor
    valid: Tensor
    power: Tensor | None = None


class SpanPrecoder(Precoder):
    """A precoder whose weights follow from the Gram matrix ``h @ h^H`` alone.

    A subclass writes ``_combine``.
    """

    in_span = True

    def _combine(self, gram: Tensor, context: Context, num_elements: int) -> Combination:
        """The weights for a Gram matrix that is zero between users of different slots."""
        raise NotImplementedError

    def design(self, h: Tensor, context: Context) -> Beams:
        gram, gains = ops.compiled(_gram_and_gains, ops.size(h))(h)
        valid = require_finite_energy(gains)
        within_slots = gram if context.schedule is None else ops.keep(gram, context.together)
        combination = self._combine(within_slots, context, h.shape[2])
        unit = ops.compiled(unit_beams, nullspace.work(gram))(gram, combination.weights)
        return SpanBeams(
            h=h,
            weights=unit.weights,
            response=unit.response,
            flagged=(gains == 0) | combination.flagged,
            valid=valid & combination.valid,
            power=combination.power,
            unit_norm=True,
        )


def _gram_and_gains(h: Tensor) -> tuple[Tensor, Tensor]:
    gram = pieces.over_drops(ops.gram, h)
    return gram, ops.diagonal(ops.real(gram))


def regularised(gram: Tensor, context: Context, regularization: float | None) -> Tensor:
    """``gram + diag(alpha)``. None is the MMSE value, for K users in the slot:

    alpha[u] = K user_noise[u] / tx_power
    """
    alpha: Tensor = regularization
    if alpha is None:
        alpha = (context.users_in_slot() * context.noise_to_power())[..., None]
    diagonal = ops.cast(alpha * ops.eye(context.num_users, "float64"), ops.real_dtype(gram))
    return ops.complex(ops.real(gram) + diagonal, ops.imag(gram))


def regularised_inverse(
    gram: Tensor, context: Context, num_elements: int, regularization: float | None
) -> Combination:
    """The weights of ZF or RZF: the inverse of the ``regularised`` Gram matrix."""
    valid: Tensor = True
    if regularization == 0:
        valid = context.require_room(num_elements, "num_elements")
    else:
        gram = regularised(gram, context, regularization)
    inverse = nullspace.invert(gram)
    return Combination(inverse.matrix, inverse.residual < nullspace.FLAG_BELOW, valid)
