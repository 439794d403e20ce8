"""Adaptive grouping: cut the users at their widest gaps in elevation, as often as that pays."""

import math

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.geometry.view import View
from xlsim.scheduling import subarrays
from xlsim.scheduling.grouping import sort_angles
from xlsim.scheduling.partition import exact_partition


def adaptive_groups(
    view: View, row_elevations: Tensor, max_groups: int, snr: float, served: Tensor | None
) -> Tensor:
    """[B, U]: of the candidate groupings, the one with the best predicted sum rate under MZF.

    Candidate k cuts at the k - 1 widest gaps. The last one has as few groups of equal size as a
    row can serve, so that one candidate is always feasible.
    """
    num_users = row_elevations.shape[1]
    angles, places = sort_angles(ops.mean(row_elevations, -1))
    widest = ops.ranks(angles[:, :-1] - angles[:, 1:])  # [B, gap]
    is_cut = widest[:, None, None, :] < ops.arange(max_groups)[:, None, None]
    cuts = ops.count(is_cut & (ops.arange(num_users - 1) < places[:, None, :, None]))
    even = places * math.ceil(num_users / view.num_columns) // num_users
    if served is not None:
        count = ops.maximum(ops.count(served), 1)[:, None]
        below = ops.count((places[:, None, :] < places[:, :, None]) & served[:, None, :])
        even = below * ((count - 1) // view.num_columns + 1) // count
    candidates = ops.concatenate([cuts, even[:, None]], 1)
    if served is not None:
        candidates = ops.where(served[:, None], candidates, -1)

    repeated = ops.broadcast_to(row_elevations[:, None], (*ops.shape(candidates), view.num_rows))
    rates = predicted_sum_rate(
        view,
        ops.reshape(repeated, (-1, num_users, view.num_rows)),
        ops.reshape(candidates, (-1, num_users)),
        max_groups,
        snr,
    )
    # Rounding must not decide between equal candidates: a later one has to be clearly better.
    rates = ops.reshape(rates, (-1, max_groups + 1)) - 1e-6 * ops.arange(max_groups + 1, "float64")
    return ops.maximum(ops.take_per_drop(candidates, ops.argmin(-rates, -1)[:, None])[:, 0], 0)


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
    beams, _ = subarrays.elevation_beams(view, row_elevations, members, rows)
    waves = view.steering(ops.sin(angles)[..., None])
    gains = ops.abs2(ops.matmul(waves, beams, transpose_b=True))  # [B, U, G]

    sizes, own = ops.count(members, dtype="float64")[:, None, :], ops.swapaxes(members)
    signal = ops.sum(ops.keep(gains * ops.maximum(view.num_columns + 1 - sizes, 0.0), own), -1)
    interference = ops.sum(ops.keep(gains * sizes, ~own), -1)
    noise = ops.maximum(ops.sum(sizes, -1), 1.0) / snr
    rate = ops.sum(ops.log1p(signal / (interference + noise)), -1)
    return ops.where(ops.all(sizes[:, 0] <= view.num_columns, -1), rate, -1.0)
