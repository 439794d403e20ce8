"""Mean-angle based zero-forcing."""

import dataclasses
from typing import Any

from xlsim.core import nullspace, ops
from xlsim.core.ops import Tensor
from xlsim.core.settings import Axis, Flag
from xlsim.core.traits import Traits
from xlsim.geometry.array import URA, require_rectangle
from xlsim.geometry.view import View
from xlsim.precoding.base import Precoder
from xlsim.precoding.beams import Beams, GroupBeams, KroneckerBeams
from xlsim.precoding.context import Context, require_readable
from xlsim.scheduling import subarrays
from xlsim.scheduling.elevation import ElevationScheduler
from xlsim.scheduling.grouping import companions
from xlsim.scheduling.schedule import Schedule


class MZF(Precoder):
    """``g[:, u] = kron(vertical beam of the user's group, horizontal beam of the user)``.

    Each group has a band of rows. Its vertical beam nulls the mean elevations of the other groups,
    and the horizontal beams zero-force its own users. Of the channel it reads only each user's mean
    over the rows of that band. Without a schedule it runs Algorithm 1; without positions it takes
    the elevations from the central column of the channel.

    Args:
        array: The base station's array.
        align_rows: Whether each row is turned to the phase of its central element before the rows
            are averaged. As the paper writes it (False), they partly cancel.
        axis: "elevation", or "azimuth" to exchange the roles of rows and columns.
    """

    traits = Traits(rows_independent=True, pose_independent=True)

    def __init__(
        self, array: URA, align_rows: Flag = False, axis: Axis = "elevation", **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.view = View(require_rectangle(type(self).__name__, array), axis)
        self.array, self.axis = array, axis
        self.align_rows = align_rows
        self.default_scheduler = ElevationScheduler(array, axis=axis, precision=self.precision)

    def capacity(self, num_elements: int) -> float:
        return self.view.num_columns

    def design(self, h: Tensor, context: Context) -> Beams:
        view, positions = self.view, context.positions
        if positions is None:
            positions = view.apparent_positions(h)
        schedule = context.schedule
        if schedule is None or (context.is_nested and not schedule.partitioned):
            schedule = self.default_scheduler(positions)
        context = dataclasses.replace(context, schedule=schedule)
        fits = (ops.sum(schedule.num_rows, -1) == view.num_rows) | (schedule.num_groups == 0)
        fits &= schedule.by_azimuth == view.sideways
        rule = f"MZF needs a schedule that was made for its own array and axis={self.axis!r}"
        valid = schedule.valid & ops.require(fits | ~schedule.valid, rule)
        valid &= context.require_room(view.num_columns, view.names[1], companions(schedule.groups))
        means = mean_rows(view, h, schedule, self.align_rows)
        return mzf_beams(view, means, positions, schedule, valid & require_readable(means))


def mean_rows(view: View, h: Tensor, schedule: Schedule, align: bool) -> Tensor:
    """[B, U, columns]: what MZF measures, each user's channel averaged over its group's rows."""
    rows = subarrays.row_masks(schedule.first_row, schedule.num_rows, view.num_rows)
    rows = ops.take_per_drop(rows, ops.minimum(ops.maximum(schedule.groups, 0), rows.shape[1] - 1))
    whole = view.grid(h)
    parts = (ops.real(whole), ops.imag(whole)) if ops.is_compiling() else ()

    def average(grid: Tensor) -> Tensor:
        weights = ops.cast(subarrays.averaging(rows), ops.real_dtype(h))[:, :, None, :]
        if align:
            centres = view.column(grid, view.num_columns // 2)[:, :, None, :]
            centres = ops.where(ops.abs2(centres) == 0, ops.convert(1, ops.dtype(h)), centres)
            weights = ops.scale(ops.conj(centres), weights * ops.rsqrt(ops.abs2(centres)))
        return ops.take(ops.matmul(weights, grid), 0, axis=2)

    def of_own_rows() -> Tensor:  # XLA would store ``whole`` to hand it to a branch
        grid = ops.complex(*parts) if parts else whole
        return average(ops.keep(grid, rows[..., None]))

    if align or not parts:
        return of_own_rows()
    # A weight of zero leaves the other rows out, and spares a copy, unless they are not finite.
    means = average(whole)
    return ops.cond(ops.all(ops.is_finite(ops.abs2(means))), lambda: means, of_own_rows)


def mzf_beams(
    view: View, means: Tensor, positions: Tensor, schedule: Schedule, valid: Tensor
) -> KroneckerBeams:
    """The beams, from the result of ``mean_rows`` and the users' elevations."""
    dtype, groups = ops.dtype(means), schedule.groups
    horizontal, residual = nullspace.null_others(means, companions(groups))
    flagged = residual < nullspace.FLAG_BELOW
    row_elevations = view.row_elevations(positions)

    def factors(vertical: Tensor) -> dict[str, Tensor]:
        pair = (ops.cast(factor, dtype)[:, :, None] for factor in (vertical, horizontal))
        return view.factors(*pair)

    if not schedule.partitioned:  # each group has the whole array, and nobody to null
        angles = ops.mean(row_elevations, -1)[..., None]
        angles = ops.matmul(subarrays.averaging(companions(groups)), angles)
        vertical = ops.normalise(ops.conj(view.steering(ops.sin(angles))))
        return KroneckerBeams(**factors(vertical), flagged=flagged, valid=valid, unit_norm=True)

    rows = subarrays.row_masks(schedule.first_row, schedule.num_rows, view.num_rows)
    members = subarrays.membership(groups, rows.shape[1])
    shared, residual = subarrays.elevation_beams(view, row_elevations, members, rows)
    groups = ops.maximum(groups, 0)
    flagged |= ops.take_per_drop(residual < nullspace.FLAG_BELOW, groups)
    found = factors(ops.take_per_drop(shared, groups)) | {"flagged": flagged, "valid": valid}
    per_row = view.array.num_elements / view.num_rows
    found["entries"] = per_row * ops.cast(ops.take_per_drop(schedule.num_rows, groups), "float64")
    if view.is_dual:
        return KroneckerBeams(**found, unit_norm=True)
    shared = ops.cast(shared, dtype)
    return GroupBeams(**found, view=view, shared=shared, members=members, unit_norm=True)
