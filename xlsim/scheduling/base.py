"""The base class of all schedulers: from groups to slots and sub-arrays."""

import dataclasses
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
from xlsim.scheduling.grouping import companions, given_groups, index_of, without_ties
from xlsim.scheduling.partition import EAGER_ONLY, SOLVERS
from xlsim.scheduling.schedule import Schedule

Solver = Annotated[str, Choice(*SOLVERS)]


class Scheduler(RandomPart):
    """The base class of schedulers, which give each group of users a sub-array or a time slot.

    A subclass writes ``group``. In a shared slot, each of G groups gets a band of at least G rows,
    such that the least ``rows / users`` of any group is as high as can be.

    Args:
        array: The base station's array. None takes that of the other parts of a ``Downlink``.
        orthogonal: Whether each group has a slot of its own, and the whole array in it.
        solver: For the partition: "exact" (closed form) or "pulp" (integer program; eager only).
        axis: "elevation", or "azimuth" to exchange the roles of rows and columns.

    Call:
        positions: [B, U, 3] in metres.
        groups: [B, U] or [U]: labels, in place of its own grouping.

    Returns:
        A ``Schedule``.

    Example:
        >>> import xlsim
        >>> class LeftAndRight(xlsim.Scheduler):
        ...     def group(self, positions):
        ...         return positions[..., 1] > 0
        >>> scheduler = LeftAndRight(xlsim.URA(4, 4, "3 GHz"), orthogonal=True)
        >>> xlsim.to_numpy(scheduler([[[50, 9, 0], [50, -9, 0], [40, 5, 0]]]).slots).tolist()
        [[1, 0, 1]]
    """

    method = "group"
    stream = "scheduler "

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
        self.orthogonal = orthogonal
        self.solver = solver
        self.axis = axis
        if solver == "pulp" and not orthogonal:
            self.traits = dataclasses.replace(self.traits, compilable=False)

    @property
    def view(self) -> View:
        """The array, turned so that the groups are always told apart by elevation."""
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

    def check_compilable(self) -> None:
        """``xlsim.compile`` refuses the integer program, since the closed form gives the same."""
        if self.solver == "pulp" and not self.orthogonal:
            raise ValueError(EAGER_ONLY)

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
        positions = ops.stop_gradient(tensors.as_positions(positions))
        num_drops = ops.shape(positions)[0]
        valid = tensors.require_finite("positions", positions)
        if served is not None:
            served = tensors.per_user("served", served, positions) > 0
            of_first_served = ops.take_per_drop(positions, index_of(served)[:, None])
            positions = ops.where(served[..., None], positions, of_first_served)
        elevations = self._elevations(positions)

        description, threshold = "groups", ops.full((num_drops,), 0, "float64")
        if groups is None:
            description = f"the result of {type(self).__name__}.group"
            draws = self._draws(num_drops, first_drop)
            groups = self._invoke(
                self.group, positions, elevations=elevations, draws=draws, served=served
            )
            if isinstance(groups, tuple):
                groups, threshold = groups[0], ops.convert(groups[1], "float64")
        groups, are_labels_valid = given_groups(groups, positions, description, served)
        return self._schedule(groups, elevations, threshold, valid & are_labels_valid)

    def _elevations(self, positions: Tensor) -> Tensor:
        """[B, U, rows]: each user's elevation in radians from each row."""
        view = self.view
        elevations = without_ties(view.row_elevations(positions), view.array.to_local(positions))
        # Under XLA a bad drop comes this far, and Algorithm 1 would never end on its NaN.
        return ops.keep(elevations, ops.is_finite(elevations))

    def _schedule(
        self, groups: Tensor, elevations: Tensor, threshold: Tensor, valid: Tensor
    ) -> Schedule:
        """Give each of the ``groups`` [B, U] its slot or its sub-array."""
        view, num_drops = self.view, ops.shape(groups)[0]
        num_groups = ops.max(groups, -1) + 1
        if self.orthogonal:
            slots = groups
            first_row = ops.full((num_drops, 1), 0, "int32")
            num_rows = ops.full((num_drops, 1), view.num_rows, "int32")
        else:
            valid &= self._require_room(groups, num_groups)
            slots = ops.minimum(groups, 0)  # an unserved user keeps its -1
            first_row, num_rows = self._partition(groups, ops.mean(elevations, -1))
        return Schedule(
            groups=groups,
            slots=slots,
            num_groups=num_groups,
            num_slots=ops.maximum(ops.max(slots, -1), 0) + 1,
            first_row=first_row,
            num_rows=num_rows,
            threshold=threshold,
            by_azimuth=ops.full((num_drops,), view.sideways, "bool"),
            valid=valid,
        )

    def _require_room(self, groups: Tensor, num_groups: Tensor) -> Tensor:
        """[B]: the drops whose groups can share the array. See ``ops.require``."""
        view = self.view
        rows_name, columns_name = view.names
        max_groups = math.isqrt(view.num_rows)
        rule = (
            f"groups that share a slot must number at most {max_groups} "
            f"(the root of {rows_name}={view.num_rows})"
        )
        are_few = ops.require(num_groups <= max_groups, rule, num_groups)
        largest = ops.max(ops.count(companions(groups)), -1)
        rule = f"a group must have at most {columns_name}={view.num_columns} users"
        return are_few & ops.require(largest <= view.num_columns, rule, largest)

    def _partition(self, groups: Tensor, angles: Tensor) -> subarrays.RowBands:
        num_rows = self.view.num_rows
        members = subarrays.membership(groups, min(math.isqrt(num_rows), groups.shape[1]))
        return subarrays.bands(SOLVERS[self.solver], members, angles, num_rows)
