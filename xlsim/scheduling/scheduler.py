"""The scheduler layer."""

import math
from typing import Any

from xlsim.core import checks, ops, tensors
from xlsim.core.layer import Layer
from xlsim.core.ops import Tensor
from xlsim.geometry.array import URA
from xlsim.geometry.view import View
from xlsim.scheduling import subarrays
from xlsim.scheduling.adaptive import adaptive_groups
from xlsim.scheduling.grouping import given_groups, greedy_groups
from xlsim.scheduling.partition import exact_partition, pulp_partition
from xlsim.scheduling.schedule import Schedule

SOLVERS = {"exact": exact_partition, "pulp": pulp_partition}


class ElevationScheduler(Layer):
    """Groups users by elevation, and gives each group a sub-array or a time slot.

    Args:
        array: The base station's array.
        grouping: "greedy" (the paper's Algorithm 1) or "adaptive" (cuts at the gaps that pay).
            Groups passed in a call take its place.
        threshold: The first threshold of Algorithm 1, in degrees.
        orthogonal: Whether each group has a slot of its own, and the whole array in it.
        solver: For the partition: "exact" (closed form) or "pulp" (integer program; eager only).
        axis: "elevation", or "azimuth" to exchange the roles of rows and columns.
        snr_db: For adaptive grouping: transmit power times the gain of one element, over the noise.
    """

    def __init__(
        self,
        array: URA,
        grouping: str = "greedy",
        threshold: float = 2.0,
        orthogonal: bool = False,
        solver: str = "exact",
        axis: str = "elevation",
        snr_db: float = 20.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.view = View(array, axis)
        self.array, self.axis = array, axis
        self.grouping = checks.choice("grouping", grouping, ("greedy", "adaptive"))
        self.threshold = checks.number("threshold", threshold, at_least=1e-9)
        self.orthogonal = checks.flag("orthogonal", orthogonal)
        self.solver = checks.choice("solver", solver, SOLVERS)
        self.snr_db = checks.decibels("snr_db", snr_db)
        self.compilable = solver == "exact" or orthogonal

    def call(self, positions: Any, groups: Any = None) -> Schedule:
        """Schedule users at ``positions`` [B, U, 3], in ``groups`` [B, U] if those are given.

        Raises:
            ValueError: If a position is not finite, or the array cannot serve the groups.
        """
        positions = tensors.as_positions(positions)
        valid = tensors.require_finite("positions", positions)
        row_elevations = ops.stop_gradient(self.view.row_elevations(positions))
        # Under XLA a bad drop comes this far, and Algorithm 1 would never end on its NaN.
        row_elevations = ops.keep(row_elevations, ops.is_finite(row_elevations))
        angles = ops.mean(row_elevations, -1)

        threshold = 0 * angles[:, 0]
        if groups is not None:
            groups, usable = given_groups(groups, positions)
            valid &= usable
        elif self.grouping == "greedy":
            # Algorithm 1 wants strictly fewer groups than rows per group.
            limits = self._most_groups(angles, self.view.num_rows - 1), self.view.num_columns
            groups, threshold = greedy_groups(angles * (180 / math.pi), self.threshold, *limits)
        else:
            most = self._most_groups(angles, self.view.num_rows)
            groups = adaptive_groups(self.view, row_elevations, most, 10 ** (self.snr_db / 10))

        num_groups = ops.max(groups, -1) + 1
        zero = 0 * num_groups
        if self.orthogonal:
            slots, first_row, num_rows = groups, zero[:, None], zero[:, None] + self.view.num_rows
        else:
            valid &= self._require_room(groups, num_groups)
            slots, (first_row, num_rows) = 0 * groups, self._partition(groups, angles)
        return Schedule(
            groups=groups,
            slots=slots,
            num_groups=num_groups,
            num_slots=ops.max(slots, -1) + 1,
            first_row=first_row,
            num_rows=num_rows,
            threshold=threshold,
            by_azimuth=zero + int(self.view.sideways) > 0,
            valid=valid,
        )

    def _most_groups(self, angles: Tensor, usable_rows: int) -> int:
        """How many groups a search may form. Refuses a search that could not end."""
        num_users, most = angles.shape[1], math.isqrt(usable_rows)
        if num_users > most * self.view.num_columns:
            rows, columns = self.view.names
            raise ValueError(
                f"{self.grouping} grouping can place at most {most * self.view.num_columns} users "
                f"({most} groups for {rows}={self.view.num_rows}, each of up to "
                f"{columns}={self.view.num_columns}), got {num_users}"
            )
        return min(most, num_users)

    def _require_room(self, groups: Tensor, num_groups: Tensor) -> Tensor:
        (rows, columns), most = self.view.names, math.isqrt(self.view.num_rows)
        rule = f"groups that share a slot must number at most {most} (the root of {rows}="
        few = ops.require(num_groups <= most, f"{rule}{self.view.num_rows})", num_groups)
        sizes = ops.max(ops.count(ops.same(groups)), -1)
        rule = f"a group must have at most {columns}={self.view.num_columns} users"
        return few & ops.require(sizes <= self.view.num_columns, rule, sizes)

    def _partition(self, groups: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
        most = min(math.isqrt(self.view.num_rows), groups.shape[1])
        members = subarrays.membership(groups, most)
        num_rows = SOLVERS[self.solver](ops.count(members), self.view.num_rows)
        return subarrays.stack_by_elevation(num_rows, members, angles), num_rows
