"""The base class of all estimators."""

from collections.abc import Callable
from typing import Any, NamedTuple

from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.part import RandomPart
from xlsim.estimation.attachment import Attachment


class Estimate(NamedTuple):
    """Channels [B, U, M], and positions [B, U, 3] or None, as scheduler and precoder see them."""

    h: Tensor
    positions: Tensor | None = None


class Report(NamedTuple):
    """An estimate with all that is known of it. None stands for unknown, or for none.

    Attributes:
        h, positions: As in ``Estimate``.
        noise: [B, U] float64: the variance of the noise in a measured entry.
        elements: [N]: the elements that were measured, if not all. The rest of ``h`` is zero.
        combiner: [N, M] with orthonormal rows, if only ``combiner @ h`` was measured.
        pilot_share: Of the time, a scalar. ``Downlink`` takes it off the sum rate.
        flagged: [B, U] bool: the estimate is not to be trusted.
        unexplained: [B, U]: the share of the power read that a model misses, noise included.
        num_scatterers: [B]: those that a model has found.
        entries: A scalar: the measurements for each user. The first estimator that says so counts.
    """

    h: Tensor
    positions: Tensor | None = None
    noise: Tensor | None = None
    elements: Tensor | None = None
    combiner: Tensor | None = None
    pilot_share: Tensor | None = None
    flagged: Tensor | None = None
    unexplained: Tensor | None = None
    num_scatterers: Tensor | None = None
    entries: Tensor | None = None

    def of_users(self, change: Callable[[Tensor], Tensor]) -> "Report":
        """The same with a ``change`` to each field that is [B, U, ...]."""
        names = "h", "positions", "noise", "flagged", "unexplained"
        found = {k: change(x) for k in names if (x := getattr(self, k)) is not None}
        return self._replace(**found)


class Estimator(RandomPart):
    """Maps channels to what the base station believes. A subclass writes ``estimate``."""

    method, stream = "estimate", "estimator "

    def estimate(self, h: Tensor) -> Any:
        """``h`` [B, U, M] as the base station believes it, or an ``Estimate``, or a ``Report``.

        It may also name ``positions``, [B, U, 3] or None; ``known``, the ``Report`` that ``h`` is
        from; ``noise_power``, the downlink's [B, 1] or None; ``array``, if that has a pose, else
        None; and ``draws``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define estimate(self, h)")

    def call(
        self, h: Any, positions: Any = None, first_drop: Any = None, array: Any = None
    ) -> Estimate:
        """Estimate ``h`` [B, U, M] and ``positions`` [B, U, 3], for drops from ``first_drop``.

        ``h`` may be another estimator's ``Report``. ``array`` is needed only if it has a pose.
        """
        return Estimate(*self.report(h, positions, first_drop, array)[:2])

    @ops.entry
    def report(
        self,
        h: Any,
        positions: Any = None,
        first_drop: Any = None,
        array: Any = None,
        noise_power: Any = None,
        *,
        attachment: Attachment | None = None,
    ) -> Report:
        """The result of a call, with all that is known of it."""
        known = Report(*h) if isinstance(h, Report | Estimate) else Report(h)
        own: Any = getattr(self, "array", None)
        h = tensors.as_channel(known.h, self.complex_dtype, getattr(own, "num_elements", None))
        positions = known.positions if positions is None else positions
        positions = None if positions is None else tensors.as_positions(positions, h)
        known = known._replace(h=h, positions=positions)
        if noise_power is not None:
            noise_power = tensors.per_drop("noise_power", noise_power, h)
        extras = {"positions": positions, "known": known, "noise_power": noise_power}
        extras["attachment"] = attachment
        draws = self._draws(ops.shape(h)[0], first_drop)
        array = array if getattr(array, "is_posed", False) else None
        found = self._invoke(self.estimate, h, draws=draws, array=array, **extras)
        found = found if isinstance(found, Estimate | Report) else Estimate(found)
        return adopted(f"the result of {type(self).__name__}.estimate", found, known)


def exact(h: Tensor, positions: Any) -> Report:
    """The truth, from which a chain of estimators starts."""
    positions = None if positions is None else tensors.as_positions(positions, h)
    return Report(h, positions, noise=ops.full(ops.shape(h)[:2], 0, "float64"))


def adopted(name: str, estimate: Estimate | Report, before: Report) -> Report:
    """An estimate, checked. It keeps the positions, pilots and flags of the one before it."""
    found, h = Report(*estimate), before.h
    sizes = dict(zip(("drops", "users", "elements"), h.shape, strict=True))
    kept = {
        field: getattr(before, field) if getattr(found, field) is None else getattr(found, field)
        for field in ("positions", "pilot_share", "flagged", "unexplained")
    }
    kept["entries"] = found.entries if before.entries is None else before.entries
    if kept["positions"] is not None:
        kept["positions"] = tensors.as_positions(kept["positions"], h)
    if found.flagged is not None:
        flagged = tensors.per_user("flagged", found.flagged, h) > 0
        kept["flagged"] = flagged if before.flagged is None else flagged | before.flagged
    if found.noise is not None:
        kept["noise"] = tensors.per_user("noise", found.noise, h)
    return found._replace(h=tensors.shaped(name, found.h, ops.dtype(h), **sizes), **kept)
