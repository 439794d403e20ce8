"""Beams, in the form in which a precoder finds them.

The matrix ``g`` [B, M, U] is costly and seldom needed: ZF is scored from its Gram matrix, and a
Kronecker precoder is scored and applied through its factors.
"""

import dataclasses

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.view import View

# With more Kronecker terms for a user, adding them up is cheaper than scoring each.
_MOST_TERMS_SCORED = 2


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Beams:
    """One unit-norm beam for each user; a user without a channel gets a zero beam.

    Attributes:
        flagged: [B, U] bool: users that the precoder cannot tell from others, or cannot reach.
        valid: [B] bool: false where XLA, which cannot raise an error, met bad input.
        power: [B, U]: each user's share of its slot's power, if the precoder chooses that too.
    """

    flagged: Tensor
    valid: Tensor
    power: Tensor | None = None

    def matrix(self) -> Tensor:
        """``g`` [B, M, U]."""
        raise NotImplementedError

    def effective(self, h: Tensor) -> Tensor:
        """``h @ g`` [B, U, U], for channels [B, U, M] of the precoder's precision."""
        return ops.matmul(h, self.matrix())

    def apply(self, symbols: Tensor) -> Tensor:
        """``g @ symbols`` [B, M, N], for symbols [B, U, N] of the precoder's precision."""
        return ops.matmul(self.matrix(), symbols)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class DenseBeams(Beams):
    """``g`` itself."""

    g: Tensor

    def matrix(self) -> Tensor:
        return self.g


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SpanBeams(Beams):
    """``g = h^H @ weights``: combinations of the users' channels.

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
        return _mix(ops.matmul(h, ops.conj(self.h), transpose_b=True), self.weights)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class KroneckerBeams(Beams):
    """``g[:, u] = sum_k mixing[k, u] sum_t kron(vertical[k, t], horizontal[k, t])``.

    Attributes:
        vertical: [B, U, terms, num_vertical].
        horizontal: [B, U, terms, num_horizontal].
        mixing: [B, U, U] complex128, or None for the identity.
    """

    vertical: Tensor
    horizontal: Tensor
    mixing: Tensor | None = None

    def matrix(self) -> Tensor:
        if self.mixing is None:
            return ops.swapaxes(self._expanded())
        mixing = ops.cast(ops.swapaxes(self.mixing), ops.dtype(self.vertical))
        return ops.swapaxes(ops.matmul(mixing, self._expanded()))

    def effective(self, h: Tensor) -> Tensor:
        _, users, terms, rows = self.vertical.shape
        if terms > _MOST_TERMS_SCORED:
            return _mix(ops.matmul(h, self._expanded(), transpose_b=True), self.mixing)
        receivers, columns = h.shape[1], self.horizontal.shape[-1]
        by_row = ops.matmul(
            ops.reshape(self.horizontal, (-1, users * terms, columns)),
            ops.reshape(h, (-1, receivers * rows, columns)),
            transpose_b=True,
        )
        by_row = ops.reshape(by_row, (-1, users, terms, receivers, rows))
        by_row = ops.reshape(ops.swapaxes(by_row, 2, 3), (-1, users, receivers, terms * rows))
        vertical = ops.reshape(self.vertical, (-1, users, 1, terms * rows))
        received = ops.take(ops.matmul(vertical, by_row, transpose_b=True), 0, axis=2)
        return _mix(ops.swapaxes(received), self.mixing)

    def apply(self, symbols: Tensor) -> Tensor:
        _, users, terms, rows = self.vertical.shape
        columns, length = self.horizontal.shape[-1], ops.shape(symbols)[-1]
        if self.mixing is not None:
            symbols = ops.matmul(ops.cast(self.mixing, ops.dtype(symbols)), symbols)
        by_row = self.vertical[..., None] * symbols[:, :, None, None, :]
        x = ops.matmul(
            ops.swapaxes(ops.reshape(self.horizontal, (-1, users * terms, columns))),
            ops.reshape(by_row, (-1, users * terms, rows * length)),
        )
        x = ops.swapaxes(ops.reshape(x, (-1, columns, rows, length)), 1, 2)
        return ops.reshape(x, (-1, rows * columns, length))

    def _expanded(self) -> Tensor:
        """[B, U, M]: the sums of Kronecker products, before mixing."""
        grids = ops.matmul(ops.swapaxes(self.vertical), self.horizontal)
        return ops.reshape(grids, (-1, grids.shape[1], grids.shape[2] * grids.shape[3]))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class GroupBeams(KroneckerBeams):
    """Kronecker beams whose users share one factor within each group, which makes scoring cheap.

    Attributes:
        shared: [B, G, rows of the view]: each group's factor.
        members: [B, G, U] bool.
    """

    view: View
    shared: Tensor
    members: Tensor

    def effective(self, h: Tensor) -> Tensor:
        _, own = self.view.upright(self.vertical, self.horizontal)
        _, groups, rows = self.shared.shape
        width = groups * self.view.num_columns
        # Left to broadcast the factor itself, XLA would transpose the channel.
        shared = ops.take(ops.reshape(self.shared, (-1, 1, groups, rows)), [0] * h.shape[1], 1)
        by_group = ops.matmul(shared, self.view.grid(h))
        own = ops.keep(own, ops.swapaxes(self.members)[..., None])
        return ops.matmul(
            ops.reshape(by_group, (-1, h.shape[1], width)),
            ops.reshape(own, (-1, own.shape[1], width)),
            transpose_b=True,
        )


def unit_beams(gram: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Scale ``weights`` so that ``h^H @ weights`` has unit columns. Also returns ``h @ g``."""
    response = ops.matmul(ops.cast(gram, "complex128"), weights)
    overlap = ops.real(weights) * ops.real(response) + ops.imag(weights) * ops.imag(response)
    factor = ops.inverse_root(ops.sum(overlap, -2, keepdims=True))
    return ops.scale(weights, factor), ops.scale(response, factor)


def _mix(products: Tensor, weights: Tensor | None) -> Tensor:
    if weights is None:
        return products
    return ops.cast(ops.matmul(ops.cast(products, "complex128"), weights), ops.dtype(products))
