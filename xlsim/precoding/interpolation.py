"""The rows that SZF measures, and how well a channel follows from them."""

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from xlsim.core import ops
from xlsim.core.ops import Tensor


def chebyshev_rows(num_rows: int, rank: int) -> np.ndarray:
    """``rank`` different rows, as near as can be to the Chebyshev nodes."""
    nodes = (num_rows - 1) / 2 * (1 - np.cos(np.pi * (np.arange(rank) + 0.5) / rank))
    order = np.arange(rank)
    slack = np.floor(nodes + 0.5 + 1e-9).astype(int) - order
    return np.clip(np.maximum.accumulate(slack), 0, num_rows - rank) + order


def lagrange_weights(num_rows: int, rows: np.ndarray) -> np.ndarray:
    """[rank, num_rows]: the polynomials that are 1 at one of ``rows`` and 0 at the others."""
    if len(rows) == 1:
        return np.ones((1, num_rows))
    # Given weights keep SciPy from shuffling the nodes at random, which would change the rounding.
    gaps = (rows[:, None] - rows + np.eye(len(rows))) * (4 / num_rows)
    polynomials = BarycentricInterpolator(rows, np.eye(len(rows)), wi=1 / gaps.prod(axis=1))
    return polynomials(np.arange(num_rows)).T


def misfits(outer: Tensor, central: Tensor, most: int) -> Tensor:
    """[B, U, most]: the share of some measured columns' power that ranks 1 to ``most`` miss.

    Args:
        outer: [B, U, N, rows] complex128: columns that the model should predict.
        central: The same shape: the central column of each one's tile.

    Returns:
        The shares, which are NaN for a user whose columns are dark and so show nothing.
    """
    num_rows = outer.shape[-1]
    interpolation = np.zeros((most, num_rows, num_rows))
    for rank, table in enumerate(interpolation, 1):
        rows = chebyshev_rows(num_rows, rank)
        table[rows] = lagrange_weights(num_rows, rows)
    relative = ops.scale(outer * ops.conj(central), ops.ratio(1.0, ops.abs2(central)))
    every_rank = ops.convert(interpolation.swapaxes(0, 1).reshape(num_rows, -1))
    predicted = ops.matmul(ops.reshape(relative, (-1, num_rows)), every_rank)
    predicted = ops.reshape(predicted, (-1, *outer.shape[1:3], most, num_rows))
    missed = ops.sum(ops.abs2(predicted * central[..., None, :] - outer[..., None, :]), (2, 4))
    return missed / ops.sum(ops.abs2(outer), (2, 3))[..., None]
