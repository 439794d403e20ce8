"""The base class of all estimators."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.part import RandomPart
from xlsim.geometry.base import AntennaArray


class Estimate(NamedTuple):
    """Channels [B, U, M], and positions [B, U, 3] or None, as scheduler and precoder see them."""

    h: Tensor
    positions: Tensor | None = None


class Estimator(RandomPart):
    """Maps channels to what the base station believes. A subclass writes ``estimate``."""

    method, stream = "estimate", "estimator "

    def estimate(self, h: Tensor) -> Any:
        """``h`` [B, U, M] as the base station believes it, or an ``Estimate`` with positions.

        It may also name ``positions``, [B, U, 3] or None; ``array``, if that has a pose, else None;
        and ``draws``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define estimate(self, h)")

    def call(
        self, h: Any, positions: Any = None, first_drop: Any = None, array: Any = None
    ) -> Estimate:
        """Estimate ``h`` [B, U, M] and ``positions`` [B, U, 3], for drops from ``first_drop``.

        ``array`` is needed only if it has a pose.
        """
        h = tensors.as_channel(h, self.complex_dtype)
        positions = None if positions is None else tensors.as_positions(positions, h)
        draws = self._draws(ops.shape(h)[0], first_drop)
        found = self._invoke(self.estimate, h, positions=positions, draws=draws, array=array)
        found = found if isinstance(found, Estimate) else Estimate(found)
        return adopted(f"the result of {type(self).__name__}.estimate", found, h, positions)


def adopted(name: str, estimate: Estimate, h: Tensor, positions: Any) -> Estimate:
    """An estimate of ``h``, checked, and with ``positions`` unless it has its own."""
    sizes = dict(zip(("drops", "users", "elements"), h.shape, strict=True))
    positions = positions if estimate.positions is None else estimate.positions
    return Estimate(
        tensors.shaped(name, estimate.h, ops.dtype(h), **sizes),
        None if positions is None else tensors.as_positions(positions, h),
    )


def in_turn(
    estimators: Sequence[Any], known: Estimate, first_drop: Any, array: AntennaArray | None
) -> Estimate:
    """Hand each estimator what the one before it believes."""
    for estimator in estimators:
        is_told = isinstance(estimator, Estimator) and getattr(array, "is_posed", False)
        pose = {"array": array} if is_told else {}
        found = estimator(known.h, known.positions, first_drop=first_drop, **pose)
        known = adopted("estimate.h", Estimate(*found), *known)
    return known
