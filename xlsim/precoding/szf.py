"""Separable zero-forcing."""

from typing import Any

import numpy as np

from xlsim.core import checks, ops, tensors
from xlsim.core.ops import Tensor
from xlsim.geometry.array import URA
from xlsim.geometry.view import View
from xlsim.precoding.base import Precoder
from xlsim.precoding.beams import Beams, KroneckerBeams, unit_beams
from xlsim.precoding.context import Context, require_readable
from xlsim.precoding.interpolation import chebyshev_rows, lagrange_weights, needed_rank
from xlsim.precoding.span import regularised_inverse

MOST_AUTO_RANK = 8
_FADED = 1e-4  # below this share of its row's mean power, an entry of the column is no reference


class SZF(Precoder):
    """Zero-forcing of all users at once, from the central column ``v`` and a few rows ``n_r``.

    It models a channel as ``H[n, m] = v[n] sum_r L_r(n) H[n_r, m] / v[n_r]``, with the Lagrange
    polynomials ``L_r`` of Chebyshev nodes. The Gram matrix of that model is a sum of element-wise
    products of small vertical and horizontal ones, so nothing of size M is formed. A user whose
    ``v[n_r]`` has faded is flagged.

    Args:
        array: The base station's array.
        rank: The number of rows read, or "auto": for each drop, as many as the users' positions
            call for, up to 8 (always 8 without positions).
        regularization: As for ``RZF``: added to the Gram matrix, and None for the MMSE value.
        tiles: The number of side-by-side tiles, each modelled about its own central column.
    """

    def __init__(
        self,
        array: URA,
        rank: int | str = 1,
        regularization: float | None = 0.0,
        tiles: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.view = View(array, "elevation")
        self.array = array
        self.rank: int | str = (
            checks.choice("rank", rank, ("auto",))
            if isinstance(rank, str)
            else checks.integer("rank", rank, at_most=array.num_vertical)
        )
        self.regularization = checks.regularization(regularization)
        self.tiles = checks.integer("tiles", tiles, at_most=array.num_horizontal)

    def ranks(self, positions: Any) -> Tensor:
        """[B]: the rank that "auto" takes for users at ``positions`` [B, U, 3]."""
        most = min(MOST_AUTO_RANK, self.array.num_vertical)
        return needed_rank(self.array, self._tiles(), tensors.as_positions(positions), most)

    def _tiles(self) -> list[np.ndarray]:
        return np.array_split(np.arange(self.array.num_horizontal), self.tiles)

    def _read_rows(self, grid: Tensor, positions: Tensor | None) -> tuple[Tensor, Tensor]:
        """The measured rows [B, U, R, columns], and their weights [B or 1, 1, R, rows]."""
        num_rows = self.array.num_vertical
        most = self.rank if isinstance(self.rank, int) else min(MOST_AUTO_RANK, num_rows)
        if self.rank != "auto" or positions is None:
            rows = chebyshev_rows(num_rows, most)
            return ops.take(grid, rows, 2), ops.convert(
                lagrange_weights(num_rows, rows)[None, None]
            )
        # Shapes are fixed, so a drop of lower rank repeats its rows, with no weight.
        choices = [chebyshev_rows(num_rows, rank) for rank in range(1, most + 1)]
        weights = np.zeros((most, 1, most, num_rows))
        for table, rows in zip(weights, choices, strict=True):
            table[0, : len(rows)] = lagrange_weights(num_rows, rows)
        choice = self.ranks(positions) - 1
        chosen = ops.take(ops.convert([np.resize(rows, most) for rows in choices]), choice, 0)
        return ops.take_per_drop(grid, chosen, 2), ops.take(ops.convert(weights), choice, 0)

    def _design(self, h: Tensor, context: Context) -> Beams:
        grid, num_columns = self.view.grid(h), self.array.num_horizontal
        rows, weights = self._read_rows(grid, context.positions)
        valid, rows = require_readable(rows), ops.cast(rows, "complex128")
        verticals, horizontals, grams, faded = [], [], [], []
        for tile in self._tiles():
            column = ops.take(grid, int(tile[len(tile) // 2]), -1)
            valid &= require_readable(column)
            vertical = ops.scale(ops.cast(column, "complex128")[:, :, None], weights)
            horizontal, weak = _relative_to_centre(ops.take(rows, tile, -1))
            grams.append(_separable_gram(vertical, horizontal))
            faded.append(weak)
            verticals.append(vertical)
            inside = ops.convert(np.isin(np.arange(num_columns), tile))
            padding = np.clip(np.arange(num_columns) - tile[0], 0, len(tile) - 1)
            horizontals.append(ops.keep(ops.take(horizontal, padding, -1), inside))

        gram = ops.keep(sum(grams[1:], grams[0]), context.together)
        found = regularised_inverse(gram, context, h.shape[2], self.regularization)
        unreached = ops.diagonal(ops.real(gram)) == 0
        return KroneckerBeams(
            vertical=ops.cast(ops.conj(ops.concatenate(verticals, 2)), self.complex_dtype),
            horizontal=ops.cast(ops.conj(ops.concatenate(horizontals, 2)), self.complex_dtype),
            mixing=unit_beams(gram, found.weights)[0],
            flagged=found.flagged | unreached | ops.any(ops.stack(faded, -1), -1),
            valid=valid & found.valid,
        )


def _relative_to_centre(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Divide rows [B, U, R, N] by their central entry. Also returns [B, U]: whether it faded."""
    centre = ops.take(rows, [rows.shape[-1] // 2], -1)
    power, floor = ops.abs2(centre), _FADED * ops.mean(ops.abs2(rows), -1, keepdims=True)
    reciprocal = ops.scale(ops.conj(centre), ops.ratio(1.0, ops.maximum(power, floor)))
    return rows * reciprocal, ops.any(power < floor, (2, 3))


def _separable_gram(vertical: Tensor, horizontal: Tensor) -> Tensor:
    """[B, U, U]: the Gram matrix of ``sum_r kron(vertical[u, r], horizontal[u, r])``."""
    _, users, rank, _ = horizontal.shape
    first, second = (
        ops.gram(ops.reshape(x, (-1, users * rank, x.shape[-1]))) for x in (vertical, horizontal)
    )
    if rank == 1:
        return first * second
    add_terms = ops.convert(np.repeat(np.eye(users), rank, axis=1))
    return ops.matmul(add_terms, ops.matmul(first * second, add_terms, transpose_b=True))
