"""The precoders whose beams are combinations of the users' channels: ``g = h^H @ weights``."""

import dataclasses
from typing import NamedTuple

from xlsim.core import nullspace, ops, pieces
from xlsim.core.ops import Tensor
from xlsim.precoding.base import Precoder
from xlsim.precoding.beams import Beams, UnitWeights, mixed, unit_beams
from xlsim.precoding.context import Context, require_finite_energy
from xlsim.precoding.precision import cancels_too_much, is_single, redo_in_double


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SpanBeams(Beams):
    """``g = h^H @ weights``.

    Attributes:
        h: [B, U, M].
        weights: [B, U, U] complex128.
        response: ``h @ g``, which came with the weights.
        needs_double: As for ``redo_in_double``.
    """

    h: Tensor
    weights: Tensor
    response: Tensor
    needs_double: Tensor | None = None

    def matrix(self) -> Tensor:
        by_user = self._combined(self.h)
        return ops.swapaxes(redo_in_double(self.needs_double, by_user, self._combined, self.h))

    def effective(self, h: Tensor) -> Tensor:
        if h is self.h:
            return ops.cast(self.response, ops.dtype(h))
        received = self._received(h, self.h)
        return redo_in_double(self.needs_double, received, self._received, h, self.h)

    def _combined(self, own: Tensor) -> Tensor:
        """``(own^H @ weights)^T``, in the precision of the channels ``own``."""
        weights = ops.cast(ops.swapaxes(self.weights), ops.dtype(own))
        # A single-precision Gram matrix gives the norm of a flagged user's beam only roughly.
        return ops.normalise(ops.matmul(weights, ops.conj(own)))

    def _received(self, h: Tensor, own: Tensor) -> Tensor:
        """``h @ own^H @ weights``."""
        # XLA takes the first conjugate on its way into the product, but would store the second.
        return mixed(ops.conj(ops.matmul(ops.conj(h), own, transpose_b=True)), self.weights)


class Combination(NamedTuple):
    """How the users' channels are combined into beams of any norm.

    Attributes:
        weights: [B, U, U] complex128.
        flagged, valid, power: As in ``Beams``.
        is_dependent: [B, U] bool: users whom the Gram matrix's precision cannot tell from others.
    """

    weights: Tensor
    flagged: Tensor
    valid: Tensor
    power: Tensor | None = None
    is_dependent: Tensor = False


class _Solution(NamedTuple):
    """The fields of ``SpanBeams`` that follow from the Gram matrix."""

    weights: Tensor
    response: Tensor
    flagged: Tensor
    valid: Tensor
    power: Tensor | None
    needs_double: Tensor


class SpanPrecoder(Precoder):
    """A precoder whose weights follow from the Gram matrix ``h @ h^H`` alone.

    A subclass writes ``_combine``.
    """

    def _combine(self, gram: Tensor, context: Context, num_elements: int) -> Combination:
        """The weights for a Gram matrix that is zero between users of different slots."""
        raise NotImplementedError

    def design(self, h: Tensor, context: Context) -> Beams:
        solution = self._solve(h, context)
        needs_double = solution.needs_double if is_single(h) else None
        solution = redo_in_double(needs_double, solution, lambda h: self._solve(h, context), h)
        fields = solution._replace(needs_double=needs_double)._asdict()
        return SpanBeams(h=h, **fields, unit_norm=True)

    def _solve(self, h: Tensor, context: Context) -> _Solution:
        """The beams, from a Gram matrix in the precision of ``h``."""
        gram, gains = ops.compiled(_gram_and_gains, ops.size(h))(h)
        valid = require_finite_energy(gains)
        within_slots = gram if context.schedule is None else ops.keep(gram, context.together)
        combination = self._combine(within_slots, context, h.shape[2])
        scale_and_check = ops.compiled(_scale_and_check, nullspace.work(gram))
        unit, cancels = scale_and_check(gram, gains, combination.weights)
        return _Solution(
            weights=unit.weights,
            response=unit.response,
            flagged=(gains == 0) | combination.flagged,
            valid=valid & combination.valid,
            power=combination.power,
            needs_double=cancels | ops.any((gains > 0) & combination.is_dependent, -1),
        )


def _scale_and_check(gram: Tensor, gains: Tensor, weights: Tensor) -> tuple[UnitWeights, Tensor]:
    unit = unit_beams(gram, weights)
    return unit, cancels_too_much(gains, unit.weights)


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
    # In single precision the order decides nothing: a drop with a dependent user is done again.
    inverse = nullspace.invert(gram, keep_order=is_single(gram))
    flagged = inverse.residual < nullspace.FLAG_BELOW
    return Combination(inverse.matrix, flagged, valid, is_dependent=inverse.residual == 0)
