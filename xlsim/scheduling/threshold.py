"""Group the users whose elevations lie within a threshold.

This is Algorithm 1 of L. N. Ribeiro, S. Schwarz and M. Haardt, "Low-Complexity Zero-Forcing
Precoding for XL-MIMO Transmissions", EUSIPCO 2021, arXiv:2103.00971.
"""

import math

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.scheduling.grouping import SortedAngles, in_order

_NO_GAP = 1e9  # for a user with nobody above: wider than any gap, but narrower than infinity
_UNGROUPED = -1


def greedy_groups(
    angles: Tensor, threshold: float, max_groups: int, max_size: int, served: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Algorithm 1, for all drops at once.

    Each step forms one group in every unfinished drop: the ungrouped user with the smallest gap to
    the next one above, and up to ``max_size - 1`` closest others within the threshold. A drop that
    uses up its groups starts again with twice the threshold. The loop ends if the angles are
    finite and ``U <= max_groups * max_size``.

    Args:
        angles: [B, U] float64.
        threshold: The first threshold, in the unit of the angles.
        max_groups: The most groups.
        max_size: The most users in a group.
        served: [B, U] bool. The others take no part.

    Returns:
        The groups [B, U] in the order of their forming, and the last threshold [B].
    """
    num_drops, num_users = ops.shape(angles)
    angles, places = SortedAngles.of(angles)
    at_start = ops.full((num_drops, num_users), _UNGROUPED, "int32")
    if served is not None:  # the others count as grouped
        at_start = ops.keep(at_start, in_order(ops.cast(served, "int32"), places) > 0)
    is_above = ops.convert(~np.tri(num_users, dtype=bool))
    gaps = ops.where(is_above, angles[:, None, :] - angles[:, :, None], _NO_GAP)

    def form_group(groups: Tensor, label: Tensor, threshold: Tensor) -> tuple[Tensor, ...]:
        is_free = groups == _UNGROUPED
        gap_to_next = ops.min(ops.where(is_free[:, None, :], gaps, _NO_GAP), -1)
        founder = ops.argmin(ops.where(is_free, gap_to_next, math.inf), -1)[:, None]
        distance = ops.abs(angles - ops.take_per_drop(angles, founder))
        distance = ops.where(is_free, distance, math.inf)
        joins = distance < threshold
        if num_users > max_size:
            joins &= ops.ranks(distance) < max_size
        groups = ops.where(joins, label, groups)

        starts_again = ops.any(groups == _UNGROUPED, -1, keepdims=True) & (label + 1 == max_groups)
        return (
            ops.where(starts_again, at_start, groups),
            ops.where(starts_again, 0, label + 1),
            ops.where(starts_again, 2 * threshold, threshold),
        )

    first_label = ops.full((num_drops, 1), 0, "int32")
    first_threshold = ops.full((num_drops, 1), threshold, "float64")
    groups, _, last_threshold = ops.while_loop(
        lambda groups, *_: ops.any(groups == _UNGROUPED),
        form_group,
        (at_start, first_label, first_threshold),
    )
    return ops.take_per_drop(groups, places), last_threshold[:, 0]
