"""The schedule: plain tensors that say who is served when, and by which rows."""

from typing import NamedTuple

from xlsim.core import ops
from xlsim.core.ops import Tensor


class Schedule(NamedTuple):
    """Who is served when, and by which rows of the array, in a batch of drops.

    A ``Scheduler`` returns it, and a precoder takes it. All fields are int32 unless stated.

    Attributes:
        groups: [B, U]: each user's group, numbered from 0 without gaps; -1 if it is not served.
        slots: [B, U]: each user's time slot, or -1 likewise.
        num_groups: [B].
        num_slots: [B].
        first_row: [B, G]: where each group's sub-array starts. G is the most groups that the
            array allows. With orthogonal slots G is 1: every group has the whole array.
        num_rows: [B, G]: its height, and 0 beyond a drop's last group.
        threshold: [B] float64: the threshold in degrees that Algorithm 1 ended with, or 0 if the
            groups were found in another way.
        by_azimuth: [B] bool: whether the "rows" above are columns of the array.
        valid: [B] bool: false where XLA, which cannot raise an error, met bad input.

    Example:
        >>> import xlsim
        >>> scheduler = xlsim.ElevationScheduler(xlsim.URA(4, 9, "3 GHz"))
        >>> schedule = scheduler([[[50, 0, -9], [50, 9, 9], [50, -9, 9]]], groups=[0, 1, 1])
        >>> xlsim.to_numpy(schedule.first_row).tolist(), xlsim.to_numpy(schedule.num_rows).tolist()
        ([[0, 3, 0]], [[3, 6, 0]])
    """

    groups: Tensor
    slots: Tensor
    num_groups: Tensor
    num_slots: Tensor
    first_row: Tensor
    num_rows: Tensor
    threshold: Tensor
    by_azimuth: Tensor
    valid: Tensor

    @property
    def partitioned(self) -> bool:
        """Whether groups may share the array. If so, there is a single slot."""
        return self.num_rows.shape[-1] > 1


def single_slot(groups: Tensor, valid: Tensor) -> Schedule:
    """All users at once. The groups only tell the two kinds of interference apart."""
    drops = ops.shape(groups)[0]
    no_rows = ops.full((drops, 1), 0, "int32")
    return Schedule(
        groups=groups,
        slots=ops.minimum(groups, 0),  # an unserved user keeps its -1
        num_groups=ops.max(groups, -1) + 1,
        num_slots=ops.full((drops,), 1, "int32"),
        first_row=no_rows,
        num_rows=no_rows,
        threshold=ops.full((drops,), 0, "float64"),
        by_azimuth=ops.full((drops,), False, "bool"),
        valid=valid,
    )
