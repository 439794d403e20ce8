"""The rows that SZF measures, and how many of them a user's position calls for."""

import math

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates
from xlsim.geometry.array import URA

_TOLERANCE = 0.05  # of the interpolated channel at the worst corner of a tile, for the worst user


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


def needed_rank(array: URA, tiles: list[np.ndarray], positions: Tensor, most: int) -> Tensor:
    """[B]: the least rank, up to ``most``, that models line-of-sight users at ``positions``.

    Against the tile's central column, the phase of its outer column turns by up to ``2 a`` from
    the bottom row to the top. R Chebyshev nodes follow that to about ``2 (a / 2)^R / R!``.
    """
    x, y, z = coordinates(ops.stop_gradient(positions)[:, :, None])
    outer = array.column_y[[tile[end] for tile in tiles for end in (0, -1)]]
    central = array.column_y[[tile[len(tile) // 2] for tile in tiles for _ in (0, -1)]]

    def lead(height: float) -> Tensor:
        rest = x * x + (z - height) ** 2
        to_outer, to_central = (
            ops.sqrt(rest + (y - ops.convert(c)) ** 2) for c in (outer, central)
        )
        return (to_outer - to_central) * (2 * math.pi / array.wavelength)

    top = float(array.row_z[-1])
    swing = ops.max(
        ops.maximum(ops.abs(lead(top) - lead(0)), ops.abs(lead(-top) - lead(0))), (1, 2)
    )
    limits = [2 * (_TOLERANCE / 2 * math.factorial(r)) ** (1 / r) for r in range(1, most)]
    return 1 + ops.count(swing[:, None] > ops.convert(np.array(limits, float)))
