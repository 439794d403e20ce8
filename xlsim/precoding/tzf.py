"""Tensor zero-forcing."""

from typing import Annotated, Any

from xlsim.core import nullspace, ops
from xlsim.core.ops import Tensor
from xlsim.core.settings import Axis, Choice
from xlsim.core.traits import Traits
from xlsim.geometry.array import URA, require_rectangle
from xlsim.geometry.view import View
from xlsim.precoding.base import Precoder
from xlsim.precoding.beams import Beams, KroneckerBeams
from xlsim.precoding.context import Context, require_readable


class TZF(Precoder):
    """Zero-forcing for channels taken to be ``kron(column, row)``. It reads one of each.

    With ``Pv`` and ``Ph`` the projections on the columns and rows of the slot's other users, a
    beam is the conjugate of ``kron(column, (I - Ph) row)`` in the horizontal form, and of
    ``(I - kron(Pv, Ph)) kron(column, row)`` in the general form.

    Args:
        array: The base station's array.
        reference: Which row and column are read: "centre" or "first".
        form: "horizontal" or "general".
        axis: "elevation", or "azimuth" to exchange the roles of rows and columns.
    """

    traits = Traits(rows_independent=True, pose_independent=True)

    def __init__(
        self,
        array: URA,
        reference: Annotated[str, Choice("centre", "first")] = "centre",
        form: Annotated[str, Choice("horizontal", "general")] = "horizontal",
        axis: Axis = "elevation",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.view = View(require_rectangle(type(self).__name__, array), axis)
        self.array, self.axis = array, axis
        self.reference, self.form = reference, form

    def capacity(self, num_elements: int) -> float:
        return max(self.view.num_columns, self.view.num_rows if self.form == "general" else 0)

    def design(self, h: Tensor, context: Context) -> Beams:
        view, central, general = self.view, self.reference == "centre", self.form == "general"
        grid = view.grid(h)
        column = view.column(grid, view.num_columns // 2 if central else 0)
        row = ops.take(grid, view.num_rows // 2 if central else 0, -2)
        rooms = zip((view.num_rows, view.num_columns), view.names, strict=True)
        valid = context.require_room(*max(list(rooms)[0 if general else 1 :]))
        valid &= require_readable(column, row)
        form = _general if general else _horizontal
        *pair, residual = form(column, row, context.together)
        return KroneckerBeams(
            **view.factors(*(ops.cast(factor, self.complex_dtype) for factor in pair)),
            flagged=(residual < nullspace.FLAG_BELOW) | ops.all(ops.abs2(column) == 0, -1),
            valid=valid,
            entries=self.array.num_polarizations
            * (self.array.num_vertical + self.array.num_horizontal - 1),
            unit_norm=True,
        )


def _horizontal(column: Tensor, row: Tensor, together: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The two factors [B, U, 1, N], and the share [B, U] of the gain that the nulls leave."""
    horizontal, residual = nullspace.null_others(row, together)
    return ops.normalise(ops.conj(column))[:, :, None], horizontal[:, :, None], residual


def _general(column: Tensor, row: Tensor, together: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Likewise, with two orthogonal terms: ``kron(v, h') + kron(v', h - h')``.

    Here ``v`` and ``h`` have unit norm, and a prime marks the part orthogonal to the other users.
    """
    v, h = (ops.normalise(ops.conj(ops.cast(x, "complex128"))) for x in (column, row))
    v_beam, v_share = nullspace.null_others(column, together)
    h_beam, h_share = nullspace.null_others(row, together)
    residual = h_share + v_share * (1 - h_share)
    # A user that is hidden both ways falls back on the beam it shares in the horizontal form.
    hidden = ops.cast(residual == 0, "float64")
    v_apart = ops.scale(v_beam, ops.root(v_share)[..., None])
    h_apart = ops.scale(h_beam, ops.root(h_share + hidden)[..., None])
    vertical = ops.scale(
        ops.stack([v, v_apart], 2), 1 / ops.sqrt(residual + hidden)[..., None, None]
    )
    return vertical, ops.stack([h_apart, h - h_apart], 2), residual
