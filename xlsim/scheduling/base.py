"""The base class of all schedulers: from groups to slots and sub-arrays."""

import math
from typing import Annotated, Any

from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.part import RandomPart
from xlsim.core.settings import Axis, Choice, Flag, Stated
from xlsim.geometry.array import URA, require_rectangle
from xlsim.geometry.base import AntennaArray, checked_array
from xlsim.geometry.view import View
from xlsim.scheduling import subarrays
from xlsim.scheduling.grouping import companions, given_groups, untied
from xlsim.scheduling.partition import SOLVERS
from xlsim.scheduling.schedule import Schedule

Solver = Annotated[str, Choice(*SOLVERS)]


class Scheduler(RandomPart):
    """Groups users, and gives each group a sub-array or a time slot. A subclass writes ``group``.

    Args:
        array: The base station's array. None takes that of the other parts of a ``Downlink``.
        orthogonal: Whether each group has a slot of its own, and the whole array in it.
        solver: For the partition: "exact" (closed form) or "pulp" (integer program; eager only).
        axis: "elevation", or "azimuth" to exchange the roles of rows and columns.
    """

    method, stream = "group", "scheduler "

    def __init__(
        self,
        array: AntennaArray | None = None,
        orthogonal: Flag = False,
        solver: Solver = "exact",
        axis: Axis = "elevation",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.array = checked_array(array, optional=True)
        self.orthogonal, self.solver, self.axis = orthogonal, solver, axis
        self.compilable = self.compilable and (solver == "exact" or orthogonal)

    @property
    def view(self) -> View:
        if self.array is None:
            raise ValueError(f"{type(self).__name__} needs the array: give it to its constructor")
        array = self.array
        if self.orthogonal and not isinstance(array, URA):  # slots need only the centre's view
            pose = {"position": array.position, "orientation": array.orientation}
            array = URA(1, 1, Stated(array.carrier_frequency), **pose)
        owner = f"{type(self).__name__} without orthogonal slots"
        return View(require_rectangle(owner, array), self.axis)

    def group(self, positions: Tensor) -> Any:
        """Labels [B, U], whole numbers from 0, for float64 ``positions`` [B, U, 3] in the site.

        It may also name ``draws``, and ``elevations`` [B, U, rows]: each user's elevation in
        radians from each row. It may return a pair of the labels and the schedule's ``threshold``.

        Behind a selector, some users only fill the shape. They stand where a served one does, and
        their labels are dropped. ``served`` [B, U] marks the others; it is None if all are.
        """
        raise NotImplementedError(f"{type(self).__name__} must define group(self, positions)")

    def capacity(self) -> float:
        """The most users that a selector may hand it: here, so many that any group fits."""
        return math.inf if self.orthogonal else self.view.num_columns

    def call(
        self, positions: Any, groups: Any = None, first_drop: Any = None, served: Any = None
    ) -> Schedule:
        """Schedule users at ``positions`` [B, U, 3], in ``groups`` [B, U] if those are given.

        With ``served`` [B, U] bool, only those users get a group and a slot.

        Raises:
            ValueError: If a position is not finite, or the array cannot serve the groups.
        """
        view, positions = self.view, ops.stop_gradient(tensors.as_positions(positions))
        valid = tensors.require_finite("positions", positions)
        if served is not None:
            served = tensors.per_user("served", served, positions) > 0
            first = ops.argmin(ops.cast(~served, "int32"), -1)[:, None]
            positions = ops.where(served[..., None], positions, ops.take_per_drop(positions, first))
        elevations = untied(view.row_elevations(positions), view.array.to_local(positions))
        # Under XLA a bad drop comes this far, and Algorithm 1 would never end on its NaN.
        elevations = ops.keep(elevations, ops.is_finite(elevations))
        angles = ops.mean(elevations, -1)

        name, threshold = "groups", 0 * angles[:, 0]
        if groups is None:
            name = f"the result of {type(self).__name__}.group"
            draws = self._draws(ops.shape(positions)[0], first_drop)
            known = {"elevations": elevations, "draws": draws, "served": served}
            groups = self._invoke(self.group, positions, **known)
            if isinstance(groups, tuple):
                groups, threshold = groups[0], ops.convert(groups[1], "float64")
        groups, usable = given_groups(groups, positions, name, served)
        valid &= usable

        num_groups = ops.max(groups, -1) + 1
        zero = 0 * num_groups
        if self.orthogonal:
            slots, first_row, num_rows = groups, zero[:, None], zero[:, None] + view.num_rows
        else:
            valid &= self._require_room(groups, num_groups)
            slots, (first_row, num_rows) = ops.minimum(groups, 0), self._partition(groups, angles)
        return Schedule(
            groups=groups,
            slots=slots,
            num_groups=num_groups,
            num_slots=ops.maximum(ops.max(slots, -1), 0) + 1,
            first_row=first_row,
            num_rows=num_rows,
            threshold=threshold,
            by_azimuth=zero + int(view.sideways) > 0,
            valid=valid,
        )

    def _require_room(self, groups: Tensor, num_groups: Tensor) -> Tensor:
        (rows, columns), most = self.view.names, math.isqrt(self.view.num_rows)
        rule = f"groups that share a slot must number at most {most} (the root of {rows}="
        few = ops.require(num_groups <= most, f"{rule}{self.view.num_rows})", num_groups)
        sizes = ops.max(ops.count(companions(groups)), -1)
        rule = f"a group must have at most {columns}={self.view.num_columns} users"
        return few & ops.require(sizes <= self.view.num_columns, rule, sizes)

    def _partition(self, groups: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
        total = self.view.num_rows
        members = subarrays.membership(groups, min(math.isqrt(total), groups.shape[1]))
        return subarrays.bands(SOLVERS[self.solver], members, angles, total)
