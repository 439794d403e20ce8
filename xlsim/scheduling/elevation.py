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
from xlsim.scheduling.threshold import greedy_groups


class ElevationScheduler(Scheduler):
    """Groups users by elevation, and gives each group a sub-array or a time slot.

    The reference's Algorithm 1 gathers the users whose elevations lie within a threshold, and
    doubles it until the groups are few enough for the array. Adaptive grouping cuts at the widest
    gaps in elevation, as often as that raises the sum rate that it predicts for ``MZF``.

    Args:
        array: The base station's array.
        grouping: "greedy" (Algorithm 1) or "adaptive". Groups passed in a call take its place.
        threshold: The first threshold of Algorithm 1, in degrees.
        orthogonal: Whether each group has a slot of its own, and the whole array in it.
        solver: For the partition: "exact" (closed form) or "pulp" (integer program; eager only).
        axis: "elevation", or "azimuth" to exchange the roles of rows and columns.
        snr_db: For adaptive grouping: transmit power times the gain of one element, over the noise.

    Call:
        As for ``Scheduler``. It returns a ``Schedule``.

    Reference:
        L. N. Ribeiro, S. Schwarz and M. Haardt, "Low-Complexity Zero-Forcing Precoding for XL-MIMO
        Transmissions", EUSIPCO 2021, arXiv:2103.00971.

    Example:
        >>> import xlsim
        >>> scheduler = xlsim.ElevationScheduler(xlsim.URA(4, 9, "3 GHz"))
        >>> schedule = scheduler([[[50, 9, 9], [50, 0, -9], [50, -9, 9.5]]])
        >>> xlsim.to_numpy(schedule.groups).tolist()
        [[0, 1, 0]]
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
        self.grouping = grouping
        self.threshold = threshold
        self.snr_db = snr_db

    def group(self, positions: Tensor, elevations: Tensor, served: Tensor | None = None) -> Any:  # type: ignore[override]
        view, num_users = self.view, positions.shape[1]
        self._refuse_too_many(num_users)
        max_groups = min(self._max_groups(), num_users)
        if self.grouping == "adaptive":
            return adaptive_groups(view, elevations, max_groups, 10 ** (self.snr_db / 10), served)
        degrees = ops.mean(elevations, -1) * (180 / math.pi)
        return greedy_groups(degrees, self.threshold, max_groups, view.num_columns, served)

    def capacity(self) -> float:
        return self._max_groups() * self.view.num_columns

    def _max_groups(self) -> int:
        """How many groups the search may form."""
        if self.grouping == "adaptive":
            return math.isqrt(self.view.num_rows)
        # Algorithm 1 wants strictly fewer groups than rows per group. A single row is one group.
        return math.isqrt(max(self.view.num_rows - 1, 1))

    def _refuse_too_many(self, num_users: int) -> None:
        """With more users than its groups can hold, a search could not end."""
        view, max_groups = self.view, self._max_groups()
        if num_users <= max_groups * view.num_columns:
            return
        rows_name, columns_name = view.names
        message = (
            f"{self.grouping} grouping can place at most {max_groups * view.num_columns} users "
            f"({max_groups} groups for {rows_name}={view.num_rows}, each of up to "
            f"{columns_name}={view.num_columns}), got {num_users}"
        )
        if view.num_columns == 1:
            other_axis = "elevation" if view.sideways else "azimuth"
            message += f"; with axis={other_axis!r} this line is one group"
        raise ValueError(message)
