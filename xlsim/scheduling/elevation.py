"""The scheduler that groups users by their elevation."""

import math
from typing import Annotated, Any

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.core.settings import Axis, Choice, Flag, Level, Needs, Number
from xlsim.core.traits import Traits
from xlsim.geometry.array import URA, require_rectangle
from xlsim.scheduling.adaptive import adaptive_groups
from xlsim.scheduling.base import Scheduler, Solver
from xlsim.scheduling.grouping import greedy_groups


class ElevationScheduler(Scheduler):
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

    traits = Traits(rows_independent=True, pose_independent=True)

    def __init__(
        self,
        array: URA,
        grouping: Annotated[str, Choice("greedy", "adaptive")] = "greedy",
        threshold: Annotated[
            float, Number("deg", at_least=1e-9), Needs("grouping", "greedy")
        ] = 2.0,
        orthogonal: Flag = False,
        solver: Solver = "exact",
        axis: Axis = "elevation",
        snr_db: Annotated[Level, Needs("grouping", "adaptive")] = 20.0,
        **kwargs: Any,
    ) -> None:
        require_rectangle("ElevationScheduler", array)
        super().__init__(array, orthogonal, solver, axis, **kwargs)
        self.grouping, self.threshold, self.snr_db = grouping, threshold, snr_db

    def group(self, positions: Tensor, elevations: Tensor, served: Tensor | None = None) -> Any:  # type: ignore[override]
        view, num_users = self.view, positions.shape[1]
        if self.grouping == "adaptive":
            most = self._most_groups(num_users, view.num_rows)
            return adaptive_groups(view, elevations, most, 10 ** (self.snr_db / 10), served)
        # Algorithm 1 wants strictly fewer groups than rows per group. A single row is one group.
        most = self._most_groups(num_users, max(view.num_rows - 1, 1))
        degrees = ops.mean(elevations, -1) * (180 / math.pi)
        return greedy_groups(degrees, self.threshold, most, view.num_columns, served)

    def capacity(self) -> float:
        rows = self.view.num_rows if self.grouping == "adaptive" else max(self.view.num_rows - 1, 1)
        return math.isqrt(rows) * self.view.num_columns

    def _most_groups(self, num_users: int, usable_rows: int) -> int:
        """How many groups a search may form. Refuses a search that could not end."""
        view, most = self.view, math.isqrt(usable_rows)
        if num_users > most * view.num_columns:
            (rows, columns), other = view.names, "elevation" if view.sideways else "azimuth"
            hint = f"; with axis={other!r} this line is one group" * (view.num_columns == 1)
            raise ValueError(
                f"{self.grouping} grouping can place at most {most * view.num_columns} users "
                f"({most} groups for {rows}={view.num_rows}, each of up to "
                f"{columns}={view.num_columns}), got {num_users}{hint}"
            )
        return min(most, num_users)
