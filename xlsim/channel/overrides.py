"""Let the ``moved``, ``paths`` and ``mean_gain`` that a subclass writes answer for its links.

Each of them describes the ``propagate`` of its own class. So it no longer counts in a further
subclass that writes a new ``propagate``.
"""

from collections.abc import Collection, Iterable
from typing import Any

from xlsim.channel.links import Links
from xlsim.channel.paths import Paths, TimedPaths
from xlsim.channel.polarization import Antenna
from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor

METHODS = ("moved", "paths", "mean_gain")


def first_written(classes: Iterable[type], method: str = "propagate") -> str | None:
    """Which comes first in some classes: ``method``, "propagate", or neither (None).

    A class that writes both counts for ``method``. A new ``call`` counts as a new ``propagate``.
    """
    for cls in classes:
        members = vars(cls)
        if callable(members.get(method)):
            return method
        if "propagate" in members or "call" in members:
            return "propagate"
    return None


class OverriddenLinks(Links):
    """Links that ask the channel's own methods where it has written them.

    Args:
        inherited: The links that answer all other questions.
        written: Some of ``METHODS``.
    """

    def __init__(self, inherited: Links, written: Collection[str]) -> None:
        super().__init__(inherited.channel, inherited.placement)
        self._inherited = inherited
        self._written = written

    @ops.entry
    def response(self, shifts: Any = None) -> Tensor:
        if shifts is None or "moved" not in self._written:
            return self._inherited.response(shifts)
        shifts = tensors.as_positions(shifts, self.positions, "shifts")
        # The drop is passed by place, so the method may call that argument what it likes.
        with self.placement.on_offer(self.positions):
            h = self.channel.moved(self.positions, shifts, self.placement.first_drop)
        return self._checked(
            "moved", h, self.channel.complex_dtype, elements=self.array.num_elements
        )

    @ops.entry
    def mean_gain(self, h: Tensor | None = None) -> Tensor:
        if "mean_gain" not in self._written:
            return self._inherited.mean_gain(h)
        gain = self._call(self.channel.mean_gain, self.positions)
        gain = self._checked("mean_gain", gain, "float64")
        valid = tensors.require_power(self._result_of("mean_gain"), gain)
        return ops.set_nan(gain, valid)

    @ops.entry
    def paths(self, velocities: Any = None, antenna: Antenna | None = None) -> Paths:
        if "paths" not in self._written:
            return self._inherited.paths(velocities, antenna)
        return Paths(*self._call(self.channel.paths, self._positions_of(antenna), velocities))

    @ops.entry
    def paths_over_time(
        self, times: Tensor, velocities: Any = None, antenna: Antenna | None = None
    ) -> TimedPaths:
        if "paths" not in self._written:
            return self._inherited.paths_over_time(times, velocities, antenna)
        return super().paths_over_time(times, velocities, antenna)

    def _checked(self, method: str, result: Any, dtype: str, **further_axes: int) -> Tensor:
        drops, users, _ = self.positions.shape
        name = self._result_of(method)
        return tensors.shaped(name, result, dtype, drops=drops, users=users, **further_axes)

    def _result_of(self, method: str) -> str:
        return f"the result of {type(self.channel).__name__}.{method}"
