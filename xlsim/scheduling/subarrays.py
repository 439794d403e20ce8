"""The sub-arrays of a shared slot: where they lie, and the beams that keep them apart.

Each of G groups has a sub-array, which is a band of whole rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xlsim.core import nullspace, ops
from xlsim.core.ops import Tensor
from xlsim.geometry.view import View
from xlsim.scheduling.grouping import in_order, index_of


class RowBands(NamedTuple):
    """The first row and the height of each group's sub-array. Both are [B, G]."""

    first_row: Tensor
    num_rows: Tensor


def membership(groups: Tensor, max_groups: int) -> Tensor:
    """[B, G, U] bool: whether a user is in a group, for the labels ``groups`` [B, U]."""
    return groups[:, None, :] == ops.arange(max_groups)[:, None]


def averaging(mask: Tensor) -> Tensor:
    """Float64 weights that average over the last axis where ``mask`` holds."""
    return ops.keep(ops.ratio(1.0, ops.count(mask, dtype="float64"))[..., None], mask)


def bands(
    solver: Callable[[Tensor, int], Tensor], members: Tensor, angles: Tensor, total: int
) -> RowBands:
    """Share ``total`` rows among the groups ``members`` [B, G, U] of users at ``angles`` [B, U].

    The group of lowest mean angle lies at the bottom. The solver meets the groups in that order,
    so the lowest also wins a tie for a spare row, whatever its label.
    """
    mean_angles = ops.sum(averaging(members) * angles[:, None, :], -1)
    is_below = ops.precedes(mean_angles)  # [B, group, other group]
    places = ops.count(is_below)
    sizes_upwards = in_order(ops.count(members), places)
    num_rows = ops.take_per_drop(solver(sizes_upwards, total), places)
    rows_below = ops.sum(ops.keep(num_rows[:, None, :], is_below), -1)
    return RowBands(ops.keep(rows_below, num_rows > 0), num_rows)


def row_masks(first_row: Tensor, num_rows: Tensor, total: int) -> Tensor:
    """[B, G, rows] bool: the rows of each sub-array."""
    offset = ops.arange(total) - first_row[:, :, None]
    return (offset >= 0) & (offset < num_rows[:, :, None])


def elevation_beams(
    view: View, row_elevations: Tensor, members: Tensor, rows: Tensor
) -> nullspace.Nulling:
    """Each sub-array's vertical beam: towards its own group, with a null at every other.

    Args:
        view: The array.
        row_elevations: [B, U, rows], from ``View.row_elevations``.
        members: [B, G, U] bool.
        rows: [B, G, rows] bool.

    Returns:
        Unit-norm beams [B, G, rows] complex128, and the share [B, G] of the gain that is left.
    """
    # From the bottom up, so that labels do not decide who gives way among groups that coincide.
    places = ops.ranks(index_of(rows))
    upwards = index_of(membership(places, rows.shape[1]))
    members, rows = ops.take_per_drop(members, upwards), ops.take_per_drop(rows, upwards)
    beams, residual = _null_other_groups(_group_waves(view, row_elevations, members, rows), rows)
    return nullspace.Nulling(ops.take_per_drop(beams, places), ops.take_per_drop(residual, places))


def _group_waves(view: View, row_elevations: Tensor, members: Tensor, rows: Tensor) -> Tensor:
    """[B, G, rows]: on each sub-array, a plane wave from where that one sees the group's mean."""
    by_row = ops.matmul(averaging(members), row_elevations)  # [B, group, row]
    by_subarray = ops.matmul(by_row, averaging(rows), transpose_b=True)  # [B, group, sub-array]
    sines = ops.matmul(ops.sin(by_subarray), ops.cast(rows, "float64"))  # [B, group, row]
    waves = ops.keep(view.steering(sines), ops.any(members, -1)[:, :, None])
    return ops.complex(*ops.materialise(ops.real(waves), ops.imag(waves)))


def _null_other_groups(waves: Tensor, rows: Tensor) -> nullspace.Nulling:
    """On the ``rows`` of sub-array i, zero-force all groups' ``waves``, and keep beam i."""
    _, num_groups, num_rows = waves.shape
    # gram[i][j, k] = the sum over the rows n of sub-array i of waves[j, n] conj(waves[k, n])
    products = ops.times(waves[:, :, None], ops.conj(waves)[:, None])
    products = ops.reshape(products, (-1, num_groups * num_groups, num_rows))
    gram = ops.matmul(ops.cast(rows, "float64"), products, transpose_b=True)
    inverse = nullspace.invert(ops.reshape(gram, (-1, num_groups, num_groups)))

    # beam[i] = sum_j inv(gram[i])[j, i] conj(waves[j]), on the rows of sub-array i
    all_weights = ops.reshape(ops.swapaxes(inverse.matrix), (-1, num_groups**2, num_groups))
    own_beams = np.flatnonzero(np.eye(num_groups))  # among the pairs of a sub-array and a beam
    weights = ops.take(all_weights, own_beams, axis=1)
    beams = ops.normalise(ops.keep(ops.matmul(weights, ops.conj(waves)), rows))
    residual = ops.diagonal(ops.reshape(inverse.residual, (-1, num_groups, num_groups)))
    return nullspace.Nulling(beams, residual)
