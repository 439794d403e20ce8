"""The sub-arrays of a shared slot: where they lie, and the beams that keep them apart."""

from collections.abc import Callable

import numpy as np

from xlsim.core import nullspace, ops
from xlsim.core.ops import Tensor
from xlsim.geometry.view import View


def membership(groups: Tensor, max_groups: int) -> Tensor:
    """[B, U] to [B, G, U] bool."""
    return groups[:, None, :] == ops.arange(max_groups)[:, None]


def averaging(mask: Tensor) -> Tensor:
    """Float64 weights that average over the last axis where ``mask`` holds."""
    return ops.keep(ops.ratio(1.0, ops.count(mask, dtype="float64"))[..., None], mask)


def bands(
    solver: Callable[[Tensor, int], Tensor], members: Tensor, angles: Tensor, total: int
) -> tuple[Tensor, Tensor]:
    """[B, G]: the first row and the height of each sub-array, from ``total`` rows.

    The group of lowest mean angle lies at the bottom. The solver meets the groups in that order,
    so the lowest also wins a tie for a spare row, whatever its label.
    """
    below = ops.precedes(ops.sum(averaging(members) * angles[:, None, :], -1))
    places = ops.count(below)
    is_at = membership(places, members.shape[1])
    sizes = ops.sum(ops.keep(ops.count(members)[:, None, :], is_at), -1)
    num_rows = ops.take_per_drop(solver(sizes, total), places)
    return ops.keep(ops.sum(ops.keep(num_rows[:, None, :], below), -1), num_rows > 0), num_rows


def row_masks(first_row: Tensor, num_rows: Tensor, total: int) -> Tensor:
    """[B, G, rows] bool: the rows of each sub-array."""
    offset = ops.arange(total) - first_row[:, :, None]
    return (offset >= 0) & (offset < num_rows[:, :, None])


def elevation_beams(
    view: View, row_elevations: Tensor, members: Tensor, rows: Tensor
) -> tuple[Tensor, Tensor]:
    """Each sub-array's vertical beam: towards its own group, with a null at every other.

    A sub-array takes a group for a plane wave from the mean elevation at which it sees it.

    Args:
        row_elevations: [B, U, rows], from ``View.row_elevations``.
        members: [B, G, U] bool.
        rows: [B, G, rows] bool.

    Returns:
        Unit-norm beams [B, G, rows] complex128, and the share [B, G] of the gain that is left.
    """
    # From the bottom up, so that labels do not decide who gives way among groups that coincide.
    size, places = rows.shape[1], ops.ranks(ops.argmin(-ops.cast(rows, "int32"), -1))
    upwards = ops.argmin(-ops.cast(membership(places, size), "int32"), -1)
    members, rows = ops.take_per_drop(members, upwards), ops.take_per_drop(rows, upwards)
    by_group = ops.matmul(averaging(members), row_elevations)
    seen = ops.matmul(by_group, averaging(rows), transpose_b=True)  # [B, group, sub-array]
    waves = view.steering(ops.matmul(ops.sin(seen), ops.cast(rows, "float64")))
    waves = ops.keep(waves, ops.any(members, -1)[:, :, None])
    waves = ops.complex(*ops.materialise(ops.real(waves), ops.imag(waves)))
    # The Gram matrix on each sub-array sums these over its rows.
    pairs = ops.times(waves[:, :, None], ops.conj(waves)[:, None])
    pairs = ops.reshape(pairs, (-1, size * size, view.num_rows))
    gram = ops.matmul(ops.cast(rows, "float64"), pairs, transpose_b=True)
    inverse, residual = nullspace.invert(ops.reshape(gram, (-1, size, size)))
    # Of the beams that sub-array i could form, one for each group, it needs number i.
    weights = ops.reshape(ops.swapaxes(inverse), (-1, size * size, size))
    weights = ops.take(weights, np.arange(size) * (size + 1), axis=1)
    beams = ops.normalise(ops.keep(ops.matmul(weights, ops.conj(waves)), rows))
    residual = ops.diagonal(ops.reshape(residual, (-1, size, size)))
    return ops.take_per_drop(beams, places), ops.take_per_drop(residual, places)
