"""The rows that SZF measures, and how well a channel follows from them."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from xlsim.core import ops
from xlsim.core.ops import Tensor

_ROUND_UP = 0.5 + 1e-9  # a node half-way between two rows goes up, whatever its rounding error


def chebyshev_rows(num_rows: int, rank: int) -> np.ndarray:
    """``rank`` different rows, as near as can be to the Chebyshev nodes."""
    order = np.arange(rank)
    nodes = (num_rows - 1) / 2 * (1 - np.cos(np.pi * (order + 0.5) / rank))
    nearest = np.floor(nodes + _ROUND_UP).astype(int)
    # The rows differ if the number of unused rows below each never falls.
    unused_below = np.maximum.accumulate(nearest - order)
    return np.clip(unused_below, 0, num_rows - rank) + order


def lagrange_weights(num_rows: int, rows: np.ndarray) -> np.ndarray:
    """[rank, num_rows]: the polynomials that are 1 at one of ``rows`` and 0 at the others."""
    if len(rows) == 1:
        return np.ones((1, num_rows))
    # Given weights keep SciPy from shuffling the nodes at random, which would change the rounding.
    # On an interval of length 4, the products of the gaps stay near 1.
    gaps = (rows[:, None] - rows + np.eye(len(rows))) * (4 / num_rows)
    polynomials = BarycentricInterpolator(rows, np.eye(len(rows)), wi=1 / gaps.prod(axis=1))
    return polynomials(np.arange(num_rows)).T


class MeasuredRows(NamedTuple):
    """The R rows that are read, and how all rows are interpolated from them.

    Attributes:
        numbers: [R] for all drops, or [B, R].
        weights: [B or 1, 1, R, rows]: the Lagrange polynomial of each.
    """

    numbers: Tensor
    weights: Tensor

    @classmethod
    def of_rank(cls, num_rows: int, rank: int) -> "MeasuredRows":
        numbers = chebyshev_rows(num_rows, rank)
        return cls(numbers, ops.convert(lagrange_weights(num_rows, numbers)[None, None]))

    @classmethod
    def of_each_drop(cls, num_rows: int, ranks: Tensor, highest: int) -> "MeasuredRows":
        """For ``ranks`` [B]. Shapes are fixed, so a lower rank repeats its rows, with no weight."""
        numbers = np.zeros((highest, highest), int)
        weights = np.zeros((highest, 1, highest, num_rows))
        for rank in range(1, highest + 1):
            rows = chebyshev_rows(num_rows, rank)
            numbers[rank - 1] = np.resize(rows, highest)
            weights[rank - 1, 0, :rank] = lagrange_weights(num_rows, rows)
        return cls(
            ops.take(ops.convert(numbers), ranks - 1, 0),
            ops.take(ops.convert(weights), ranks - 1, 0),
        )

    def read(self, grid: Tensor) -> Tensor:
        """[B, U, rows, N] to [B, U, R, N]."""
        take = ops.take if len(self.numbers.shape) == 1 else ops.take_per_drop
        return take(grid, self.numbers, 2)


def misfits(outer: Tensor, central: Tensor, highest: int) -> Tensor:
    """[B, U, highest]: the share of some columns' power that each rank from 1 up misses.

    Args:
        outer: [B, U, N, rows] complex128: columns that the model should predict.
        central: The same shape: the central column of each one's tile.
        highest: The highest rank.

    Returns:
        The shares, which are NaN for a user whose columns are dark and so show nothing.
    """
    _, num_users, num_columns, num_rows = outer.shape
    interpolation = np.zeros((num_rows, highest, num_rows))  # [from row, rank - 1, to row]
    for rank in range(1, highest + 1):
        rows = chebyshev_rows(num_rows, rank)
        interpolation[rows, rank - 1] = lagrange_weights(num_rows, rows)

    # predicted[n] = v[n] sum_r L_r(n) outer[n_r] / v[n_r], for every rank in one product
    relative = ops.scale(outer * ops.conj(central), ops.ratio(1.0, ops.abs2(central)))
    interpolated = ops.matmul(
        ops.reshape(relative, (-1, num_rows)), ops.convert(interpolation.reshape(num_rows, -1))
    )
    interpolated = ops.reshape(interpolated, (-1, num_users, num_columns, highest, num_rows))
    predicted = interpolated * central[..., None, :]
    missed = ops.sum(ops.abs2(predicted - outer[..., None, :]), (2, 4))
    return missed / ops.sum(ops.abs2(outer), (2, 3))[..., None]
