"""Beams that are Kronecker products of a vertical and a horizontal beam."""

import dataclasses
from collections.abc import Callable

import numpy as np

from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.geometry.view import View
from xlsim.precoding.beams import Beams, mixed
from xlsim.precoding.precision import redo_in_double

# With more Kronecker terms for a user, adding them up is cheaper than scoring each.
_MOST_TERMS_SCORED = 2


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class KroneckerBeams(Beams):
    """Beams on a rectangular array, kept as vertical and horizontal factors.

        g[:, u] = sum_k mixing[k, u] sum_t kron(vertical[k, t], horizontal[k, t])

    MZF, TZF and SZF return these, and so may the ``design`` of your own precoder. They are scored
    and applied without forming ``g``. The other attributes are those of ``Beams``.

    Attributes:
        vertical: [B, U, terms, num_vertical], or twice as long for two polarisations.
        horizontal: [B, U, terms, num_horizontal].
        mixing: [B, U, U] complex128, or None for the identity.

    Example:
        >>> import xlsim
        >>> class Fixed(xlsim.Precoder):
        ...     def design(self, h, context):
        ...         return xlsim.KroneckerBeams(vertical=[[[[1, -1]]]], horizontal=[[[[1, 1]]]])
        >>> xlsim.to_numpy(Fixed()([[[1, 1, 1, 1]]])).real.round(2).ravel().tolist()
        [0.5, 0.5, -0.5, -0.5]
    """

    vertical: Tensor
    horizontal: Tensor
    mixing: Tensor | None = None

    def matrix(self) -> Tensor:
        if self.mixing is None:
            return ops.swapaxes(self._unmixed())
        mixing = ops.cast(ops.swapaxes(self.mixing), ops.dtype(self.vertical))
        return ops.swapaxes(ops.matmul(mixing, self._unmixed()))

    def effective(self, h: Tensor) -> Tensor:
        _, users, terms, rows = self.vertical.shape
        if terms > _MOST_TERMS_SCORED:
            return mixed(ops.matmul(h, self._unmixed(), transpose_b=True), self.mixing)
        receivers, columns = h.shape[1], self.horizontal.shape[-1]
        # With a receiver's channel as a grid H: h kron(v, w) = v^T (H w). First H w, for each term.
        by_row = ops.matmul(
            ops.reshape(self.horizontal, (-1, users * terms, columns)),
            ops.reshape(h, (-1, receivers * rows, columns)),
            transpose_b=True,
        )
        by_row = ops.reshape(by_row, (-1, users, terms, receivers, rows))
        by_row = ops.reshape(ops.swapaxes(by_row, 2, 3), (-1, users, receivers, terms * rows))
        # Then v^T times that, summed over the terms.
        vertical = ops.reshape(self.vertical, (-1, users, 1, terms * rows))
        received = ops.take(ops.matmul(vertical, by_row, transpose_b=True), 0, axis=2)
        return mixed(ops.swapaxes(received), self.mixing)

    def apply(self, symbols: Tensor) -> Tensor:
        _, users, terms, rows = self.vertical.shape
        columns, length = self.horizontal.shape[-1], ops.shape(symbols)[-1]
        if self.mixing is not None:
            symbols = ops.matmul(ops.cast(self.mixing, ops.dtype(symbols)), symbols)
        # sent[row, column] = sum over k and t of horizontal[k, t, column] vertical[k, t, row] s[k]
        by_row = self.vertical[..., None] * symbols[:, :, None, None, :]
        sent = ops.matmul(
            ops.swapaxes(ops.reshape(self.horizontal, (-1, users * terms, columns))),
            ops.reshape(by_row, (-1, users * terms, rows * length)),
        )
        sent = ops.swapaxes(ops.reshape(sent, (-1, columns, rows, length)), 1, 2)
        return ops.reshape(sent, (-1, rows * columns, length))

    def _unmixed(self) -> Tensor:
        """[B, U, M]: the sums of Kronecker products, before mixing."""
        grids = ops.matmul(ops.swapaxes(self.vertical), self.horizontal)
        _, users, rows, columns = grids.shape
        return ops.reshape(grids, (-1, users, rows * columns))

    def _normalise(self, name: str, h: Tensor) -> Beams:
        vertical, horizontal = self._checked_factors(name, h)
        gram, mixing = separable_gram(vertical, horizontal), self.mixing
        if mixing is None:
            energy = ops.diagonal(ops.real(gram))
            inverse_norms = ops.cast(ops.inverse_root(energy), ops.real_dtype(h))
            vertical = ops.scale(vertical, inverse_norms[..., None, None])
        else:
            drops, users, _ = h.shape
            mixing = tensors.shaped(
                f"{name}: mixing", mixing, "complex128", drops=drops, factors=users, users=users
            )
            # |g[:, u]|^2 = mixing[:, u]^H conj(gram) mixing[:, u]
            energy = ops.sum(ops.real(ops.conj(mixing) * ops.matmul(ops.conj(gram), mixing)), 1)
            mixing = ops.scale(mixing, ops.inverse_root(energy)[:, None])
        fields = self._checked_fields(name, energy)
        return KroneckerBeams(vertical=vertical, horizontal=horizontal, mixing=mixing, **fields)

    def _checked_factors(self, name: str, h: Tensor) -> tuple[Tensor, Tensor]:
        """The vertical and the horizontal factors, in the precision of ``h`` and fitting it."""
        drops, users, elements = h.shape
        leading = {"drops": drops, "users": users}
        vertical = tensors.shaped(
            f"{name}: vertical", self.vertical, ops.dtype(h), **leading, terms=None, rows=None
        )
        _, _, terms, rows = vertical.shape
        if elements % rows:
            raise ValueError(
                f"{name}: vertical has {rows} rows, which do not divide the {elements} elements"
            )
        sizes = {**leading, "terms": terms, "columns": elements // rows}
        horizontal = tensors.shaped(f"{name}: horizontal", self.horizontal, ops.dtype(h), **sizes)
        return vertical, horizontal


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
        receivers, users = h.shape[1], own.shape[1]
        # h kron(v, w) = (v^T H) w, where v^T H is needed only once for each group.
        # Left to broadcast the factor itself, XLA would transpose the channel.
        shared = ops.take(ops.reshape(self.shared, (-1, 1, groups, rows)), [0] * receivers, 1)
        by_group = ops.matmul(shared, self.view.grid(h))  # [B, receivers, G, columns]
        # A user's w meets that of its own group: [B, U, G, columns], zero in the other groups.
        own = ops.keep(own, ops.swapaxes(self.members)[..., None])
        own = ops.complex(*ops.materialise(ops.real(own), ops.imag(own)))
        width = groups * self.view.num_columns
        return ops.matmul(
            ops.reshape(by_group, (-1, receivers, width)),
            ops.reshape(own, (-1, users, width)),
            transpose_b=True,
        )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class RoundedKroneckerBeams(KroneckerBeams):
    """Kronecker beams whose factors were rounded, which some drops' ``mixing`` cannot bear.

    Attributes:
        exact: The same beams, with factors in double precision.
        needs_double: As for ``redo_in_double``.
    """

    exact: KroneckerBeams
    needs_double: Tensor | None

    def matrix(self) -> Tensor:
        return self._redone(super().matrix(), KroneckerBeams.matrix)

    def effective(self, h: Tensor) -> Tensor:
        return self._redone(super().effective(h), KroneckerBeams.effective, h)

    def apply(self, symbols: Tensor) -> Tensor:
        return self._redone(super().apply(symbols), KroneckerBeams.apply, symbols)

    def _redone(self, result: Tensor, method: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """The ``result`` of a method, with that of the exact beams in the drops that need it."""

        def exactly(vertical: Tensor, horizontal: Tensor, *arguments: Tensor) -> Tensor:
            beams = dataclasses.replace(self.exact, vertical=vertical, horizontal=horizontal)
            return method(beams, *arguments)

        factors = self.exact.vertical, self.exact.horizontal
        return redo_in_double(self.needs_double, result, exactly, *factors, *arguments)


def separable_gram(vertical: Tensor, horizontal: Tensor) -> Tensor:
    """[B, U, U] complex128: the Gram matrix of ``sum_t kron(vertical[u, t], horizontal[u, t])``."""
    _, users, terms, _ = horizontal.shape

    def gram_of_terms(factors: Tensor) -> Tensor:
        factors = ops.cast(factors, "complex128")
        return ops.gram(ops.reshape(factors, (-1, users * terms, factors.shape[-1])))

    # kron(a, b)^H kron(c, d) = (a^H c) (b^H d)
    between_terms = gram_of_terms(vertical) * gram_of_terms(horizontal)
    if terms == 1:
        return between_terms
    add_terms = ops.convert(np.repeat(np.eye(users), terms, axis=1))  # [U, U terms]
    return ops.matmul(add_terms, ops.matmul(between_terms, add_terms, transpose_b=True))
