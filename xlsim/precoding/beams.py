"""Beams, in the form in which a precoder finds them.

The matrix ``g`` [B, M, U] is costly and seldom needed: ZF is scored from its Gram matrix, and a
Kronecker precoder is scored and applied through its factors.
"""

import dataclasses
from typing import Any

import numpy as np

from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.geometry.view import View

# With more Kronecker terms for a user, adding them up is cheaper than scoring each.
_MOST_TERMS_SCORED = 2


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Beams:
    """One beam for each user. A precoder hands them on with unit norm, or zero for no channel.

    Attributes:
        flagged: [B, U] bool: users that the precoder cannot tell from others, or cannot reach.
        valid: [B] bool: false where XLA, which cannot raise an error, met bad input.
        power: [B, U]: each user's share of its slot's power, if the precoder chooses that too.
        entries: Those of a user's channel that were read: a number, [B, 1] or [B, U]. None: all.
        rf_chains, phase_shifters, delay_lines: A number or [B, 1]. None: a chain for each element.
        unit_norm: A promise that the beams have unit norm and the precoder's precision, and that
            ``flagged`` and ``valid`` are given. It saves the cost of seeing to that. A changed
            copy does not inherit it.
    """

    flagged: Tensor = False
    valid: Tensor = True
    power: Tensor | None = None
    entries: Tensor | None = None
    rf_chains: Tensor | None = None
    phase_shifters: Tensor = 0
    delay_lines: Tensor = 0
    unit_norm: dataclasses.InitVar[bool] = False

    def __post_init__(self, unit_norm: bool) -> None:
        object.__setattr__(self, "_is_fitted", unit_norm)

    def matrix(self) -> Tensor:
        """``g`` [B, M, U]."""
        raise NotImplementedError

    def by_user(self) -> Tensor:
        """``g`` transposed, [B, U, M]."""
        return ops.swapaxes(self.matrix())

    def across(self, hertz: Tensor) -> Tensor:
        """[B, S, M, U]: ``g`` at the frequencies that are ``hertz`` [B, S] away from its own."""
        return ops.take(self.matrix()[:, None], [0] * hertz.shape[1], 1)

    def hardware(self) -> dict[str, Any]:
        """The fields that say what sends the beams."""
        return {x: getattr(self, x) for x in ("rf_chains", "phase_shifters", "delay_lines")}

    def fitted(self, name: str, h: Tensor) -> "Beams":
        """These beams, checked against the channels ``h`` [B, U, M] and scaled to unit norm."""
        if vars(self)["_is_fitted"]:
            return self
        sizes = {"drops": h.shape[0], "elements": h.shape[2], "users": h.shape[1]}
        g = tensors.shaped(name, self.matrix(), ops.dtype(h), **sizes)
        energy = ops.sum(ops.abs2(g), 1)
        g = ops.scale(g, ops.inverse_root(energy)[:, None])
        return DenseBeams(g=g, **self._verdict(name, energy))

    def _verdict(self, name: str, energy: Tensor) -> dict[str, Any]:
        """The fields of fitted beams, from their ``energy`` [B, U] before scaling."""
        return self.hardware() | {
            "entries": self.entries,
            "flagged": (energy == 0) | ops.convert(self.flagged, "bool"),
            "valid": tensors.require_finite(name, energy) & ops.convert(self.valid, "bool"),
            "power": None if self.power is None else tensors.per_user("power", self.power, energy),
            "unit_norm": True,
        }

    def effective(self, h: Tensor) -> Tensor:
        """``h @ g`` [B, U, U], for channels [B, U, M] of the precoder's precision."""
        return ops.matmul(h, self.matrix())

    def leak(self, h: Tensor, power: Tensor) -> Tensor:
        """[B, N] float64: what all beams, at ``power`` [B, U], bring to ``h`` [B, N, M]."""
        return ops.sum(ops.cast(ops.abs2(self.effective(h)), "float64") * power[:, None], -1)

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
        # XLA takes the first conjugate on its way into the product, but would store the second.
        return _mix(ops.conj(ops.matmul(ops.conj(h), self.h, transpose_b=True)), self.weights)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class KroneckerBeams(Beams):
    """``g[:, u] = sum_k mixing[k, u] sum_t kron(vertical[k, t], horizontal[k, t])``.

    Attributes:
        vertical: [B, U, terms, num_vertical], or twice as long for two polarisations.
        horizontal: [B, U, terms, num_horizontal].
        mixing: [B, U, U] complex128, or None for the identity.
    """

    vertical: Tensor
    horizontal: Tensor
    mixing: Tensor | None = None

    def fitted(self, name: str, h: Tensor) -> Beams:
        if vars(self)["_is_fitted"]:
            return self
        sizes = {"drops": h.shape[0], "users": h.shape[1], "terms": None}
        vertical = tensors.shaped(
            f"{name}: vertical", self.vertical, ops.dtype(h), **sizes, rows=None
        )
        sizes |= {"terms": vertical.shape[2], "columns": h.shape[2] / vertical.shape[3]}
        if sizes["columns"] % 1:
            raise ValueError(
                f"{name}: vertical has {vertical.shape[3]} rows, which do not divide the "
                f"{h.shape[2]} elements"
            )
        sizes["columns"] = int(sizes["columns"])
        horizontal = tensors.shaped(f"{name}: horizontal", self.horizontal, ops.dtype(h), **sizes)
        gram, mixing = separable_gram(vertical, horizontal), self.mixing
        if mixing is None:
            energy = ops.diagonal(ops.real(gram))
            factor = ops.cast(ops.inverse_root(energy), ops.real_dtype(h))
            vertical = ops.scale(vertical, factor[..., None, None])
        else:
            square = {"drops": h.shape[0], "factors": h.shape[1], "users": h.shape[1]}
            mixing = tensors.shaped(f"{name}: mixing", mixing, "complex128", **square)
            energy = ops.sum(ops.real(ops.conj(mixing) * ops.matmul(ops.conj(gram), mixing)), 1)
            mixing = ops.scale(mixing, ops.inverse_root(energy)[:, None])
        verdict = self._verdict(name, energy)
        return KroneckerBeams(vertical=vertical, horizontal=horizontal, mixing=mixing, **verdict)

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
        own = ops.complex(*ops.materialise(ops.real(own), ops.imag(own)))
        return ops.matmul(
            ops.reshape(by_group, (-1, h.shape[1], width)),
            ops.reshape(own, (-1, own.shape[1], width)),
            transpose_b=True,
        )


def separable_gram(vertical: Tensor, horizontal: Tensor) -> Tensor:
    """[B, U, U] complex128: the Gram matrix of ``sum_t kron(vertical[u, t], horizontal[u, t])``."""
    _, users, terms, _ = horizontal.shape
    first, second = (
        ops.gram(ops.reshape(ops.cast(x, "complex128"), (-1, users * terms, x.shape[-1])))
        for x in (vertical, horizontal)
    )
    if terms == 1:
        return first * second
    add_terms = ops.convert(np.repeat(np.eye(users), terms, axis=1))
    return ops.matmul(add_terms, ops.matmul(first * second, add_terms, transpose_b=True))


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
