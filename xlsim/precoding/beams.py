"""Beams, in the form in which a precoder finds them.

The matrix ``g`` [B, M, U] is costly and seldom needed: ZF is scored from its Gram matrix, and a
Kronecker precoder is scored and applied through its factors. Each form is a subclass of ``Beams``.
"""

import dataclasses
from typing import Any, NamedTuple

from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Beams:
    """One beam for each user, with what the precoder knows about them.

    ``Precoder.beams`` returns these. Each beam has unit norm, or is zero for a user with no
    channel. The methods give the matrix ``g`` [B, M, U], and its products ``h @ g`` and
    ``g @ symbols``, which most forms find without it.

    Attributes:
        flagged: [B, U] bool: users that the precoder cannot tell from others, or cannot reach.
        valid: [B] bool: false where XLA, which cannot raise an error, met bad input.
        power: [B, U]: each user's share of its slot's power, if the precoder chooses that too.
        entries: Those of a user's channel that were read: a number, [B, 1] or [B, U]. None: all.
        rf_chains, phase_shifters, delay_lines: A number or [B, 1]. None: a chain for each element.
        unit_norm: A promise that the beams have unit norm and the precoder's precision, and that
            ``flagged`` and ``valid`` are given. It saves the cost of seeing to that. A changed
            copy does not inherit it.

    Example:
        >>> import xlsim
        >>> h = [[[1, 0, 0], [0, 1, 0], [0, 1, 0]]]  # the last two users have one channel
        >>> beams = xlsim.ZF().beams(h)
        >>> xlsim.to_numpy(beams.flagged).tolist(), tuple(beams.matrix().shape)
        ([[False, True, True]], (1, 3, 3))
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
        # It is no field, so that ``dataclasses.replace`` does not copy it.
        object.__setattr__(self, "_is_normalised", unit_norm)

    def matrix(self) -> Tensor:
        """``g`` [B, M, U]."""
        raise NotImplementedError

    def by_user(self) -> Tensor:
        """``g`` transposed, [B, U, M]."""
        return ops.swapaxes(self.matrix())

    def effective(self, h: Tensor) -> Tensor:
        """``h @ g`` [B, U, U], for channels [B, U, M] of the precoder's precision."""
        return ops.matmul(h, self.matrix())

    def leak(self, h: Tensor, power: Tensor) -> Tensor:
        """[B, N] float64: what all beams, at ``power`` [B, U], bring to ``h`` [B, N, M]."""
        return ops.sum(ops.cast(ops.abs2(self.effective(h)), "float64") * power[:, None], -1)

    def apply(self, symbols: Tensor) -> Tensor:
        """``g @ symbols`` [B, M, N], for symbols [B, U, N] of the precoder's precision."""
        return ops.matmul(self.matrix(), symbols)

    def across(self, hertz: Tensor) -> Tensor:
        """[B, S, M, U]: ``g`` at the frequencies that are ``hertz`` [B, S] away from its own."""
        return ops.take(self.matrix()[:, None], [0] * hertz.shape[1], 1)

    def hardware(self) -> dict[str, Any]:
        """The fields that say what sends the beams."""
        return {x: getattr(self, x) for x in ("rf_chains", "phase_shifters", "delay_lines")}

    def normalised(self, name: str, h: Tensor) -> "Beams":
        """These beams, checked against the channels ``h`` [B, U, M] and scaled to unit norm.

        An error calls them ``name``.
        """
        return self if vars(self)["_is_normalised"] else self._normalise(name, h)

    def _normalise(self, name: str, h: Tensor) -> "Beams":
        drops, users, elements = h.shape
        g = tensors.shaped(
            name, self.matrix(), ops.dtype(h), drops=drops, elements=elements, users=users
        )
        energy = ops.sum(ops.abs2(g), 1)
        g = ops.scale(g, ops.inverse_root(energy)[:, None])
        return DenseBeams(g=g, **self._checked_fields(name, energy))

    def _checked_fields(self, name: str, energy: Tensor) -> dict[str, Any]:
        """The fields of the normalised beams, from their ``energy`` [B, U] before scaling."""
        return {
            **self.hardware(),
            "entries": self.entries,
            "flagged": (energy == 0) | ops.convert(self.flagged, "bool"),
            "valid": tensors.require_finite(name, energy) & ops.convert(self.valid, "bool"),
            "power": None if self.power is None else tensors.per_user("power", self.power, energy),
            "unit_norm": True,
        }


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class DenseBeams(Beams):
    """``g`` itself."""

    g: Tensor

    def matrix(self) -> Tensor:
        return self.g


class UnitWeights(NamedTuple):
    """The result of ``unit_beams``. Both are [B, U, U] complex128.

    Attributes:
        weights: Such that the columns of ``g = h^H @ weights`` have unit norm.
        response: ``h @ g``.
    """

    weights: Tensor
    response: Tensor


def unit_beams(gram: Tensor, weights: Tensor) -> UnitWeights:
    """Scale the beams ``g = h^H @ weights`` to unit norm, from ``gram = h @ h^H`` alone."""
    # h g = G W
    response = ops.matmul(ops.cast(gram, "complex128"), weights)
    # |g[:, u]|^2 = W[:, u]^H G W[:, u]
    terms = ops.real(weights) * ops.real(response) + ops.imag(weights) * ops.imag(response)
    inverse_norms = ops.inverse_root(ops.sum(terms, -2, keepdims=True))
    return UnitWeights(ops.scale(weights, inverse_norms), ops.scale(response, inverse_norms))


def mixed(products: Tensor, weights: Tensor | None) -> Tensor:
    """``products @ weights``, summed in the weights' double precision. None is the identity."""
    if weights is None:
        return products
    return ops.cast(ops.matmul(ops.cast(products, "complex128"), weights), ops.dtype(products))
