"""Adaptive grouping: cut the users at their widest gaps in elevation, as often as that pays."""

import math

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.view import View
from xlsim.scheduling import subarrays
from xlsim.scheduling.grouping import SortedAngles
from xlsim.scheduling.partition import exact_partition

# Rounding must not decide between equal candidates: a later one has to be better by this rate.
_CLEARLY_BETTER = 1e-6


def adaptive_groups(
    view: View, row_elevations: Tensor, max_groups: int, snr: float, served: Tensor | None
) -> Tensor:
    """[B, U]: of the candidate groupings, the one with the best predicted sum rate under MZF.

    Candidate k cuts at the k widest gaps, for k below ``max_groups``. One more has as few groups of
    equal size as a row can serve, so that one candidate is always feasible.
    """
    num_users, num_candidates = row_elevations.shape[1], max_groups + 1
    by_elevation = SortedAngles.of(ops.mean(row_elevations, -1))
    even = _even_groups(by_elevation.places, view.num_columns, served)
    candidates = ops.concatenate([_cut_at_widest_gaps(by_elevation, max_groups), even[:, None]], 1)
    if served is not None:
        candidates = ops.where(served[:, None], candidates, -1)

    # Each candidate is scored as a drop of its own.
    repeated = ops.broadcast_to(row_elevations[:, None], (*ops.shape(candidates), view.num_rows))
    rates = predicted_sum_rate(
        view,
        ops.reshape(repeated, (-1, num_users, view.num_rows)),
        ops.reshape(candidates, (-1, num_users)),
        max_groups,
        snr,
    )
    handicap = _CLEARLY_BETTER * ops.arange(num_candidates, "float64")
    best = ops.argmin(handicap - ops.reshape(rates, (-1, num_candidates)), -1)
    return ops.maximum(ops.take_per_drop(candidates, best[:, None])[:, 0], 0)


def _cut_at_widest_gaps(by_elevation: SortedAngles, max_groups: int) -> Tensor:
    """[B, max_groups, U]: the groups with 0, 1, ... cuts. A label counts the cuts below a user."""
    angles, places = by_elevation
    num_wider = ops.ranks(angles[:, :-1] - angles[:, 1:])  # for each gap
    is_cut = num_wider[:, None, :] < ops.arange(max_groups)[:, None]  # [B, candidate, gap]
    is_below = ops.arange(angles.shape[1] - 1) < places[:, :, None]  # [B, user, gap]
    return ops.count(is_cut[:, :, None, :] & is_below[:, None])


def _even_groups(places: Tensor, max_size: int, served: Tensor | None) -> Tensor:
    """[B, U]: as few groups as possible, of equal size, for users at these sorted ``places``."""
    if served is None:
        num_users = places.shape[1]
        return places * math.ceil(num_users / max_size) // num_users
    num_served = ops.maximum(ops.count(served), 1)[:, None]
    served_below = ops.count((places[:, None, :] < places[:, :, None]) & served[:, None, :])
    num_groups = (num_served - 1) // max_size + 1
    return served_below * num_groups // num_served


def predicted_sum_rate(
    view: View, row_elevations: Tensor, groups: Tensor, max_groups: int, snr: float
) -> Tensor:
    """[B]: MZF's sum rate as far as elevations tell it, or -1 if a group is too large.

    The vertical gains are those of plane waves. Horizontally, a user is taken to keep the mean
    zero-forcing gain ``columns - group size + 1``, and to receive other groups' beams with gain 1.
    """
    members, angles = subarrays.membership(groups, max_groups), ops.mean(row_elevations, -1)
    first_row, num_rows = subarrays.bands(exact_partition, members, angles, view.num_rows)
    rows = subarrays.row_masks(first_row, num_rows, view.num_rows)
    beams = subarrays.elevation_beams(view, row_elevations, members, rows).beams
    waves = view.steering(ops.sin(angles)[..., None])
    vertical_gains = ops.abs2(ops.matmul(waves, beams, transpose_b=True))  # [B, U, G]

    sizes = ops.count(members, dtype="float64")[:, None, :]
    horizontal_gains = ops.maximum(view.num_columns + 1 - sizes, 0.0)
    is_own_group = ops.swapaxes(members)
    signal = ops.sum(ops.keep(vertical_gains * horizontal_gains, is_own_group), -1)
    interference = ops.sum(ops.keep(vertical_gains * sizes, ~is_own_group), -1)
    noise = ops.maximum(ops.sum(sizes, -1), 1.0) / snr  # over the power of one user
    sum_rate = ops.sum(ops.log1p(signal / (interference + noise)), -1)
    return ops.where(ops.all(sizes[:, 0] <= view.num_columns, -1), sum_rate, -1.0)
