"""What a ``Downlink`` has decided for a batch, and its score."""

from typing import NamedTuple

from xlsim.core import ops
from xlsim.core.metrics import link_metrics
from xlsim.core.nullspace import work
from xlsim.core.ops import Tensor
from xlsim.estimation.base import Report
from xlsim.precoding.beams import Beams
from xlsim.precoding.selected import SelectedBeams
from xlsim.scheduling.schedule import Schedule
from xlsim.scheduling.selector import Subset


class Transmission(NamedTuple):
    """All that is decided before symbols are sent.

    Attributes:
        h: The true channel [B, U, M].
        beams: Designed from the estimate.
        effective: ``h @ g`` [B, U, U], zero between users of different slots.
        power: [B, U] float64.
        schedule: A single slot if the model has no scheduler.
        noise_power: [B, 1] float64.
        valid: [B] bool: false where XLA, which cannot raise an error, met bad input.
        known: What the base station believes.
    """

    h: Tensor
    beams: Beams
    effective: Tensor
    power: Tensor
    schedule: Schedule
    noise_power: Tensor
    valid: Tensor
    known: Report

    @property
    def flagged(self) -> Tensor:
        """[B, U] bool: those that precoder or estimator flagged, and all of an invalid drop."""
        flagged = self.beams.flagged | ~self.valid[:, None]
        return (
            flagged if self.known.flagged is None else flagged | (self.known.flagged & self.served)
        )

    @property
    def served(self) -> Tensor:
        """[B, U] bool."""
        return self.schedule.slots >= 0

    def widened(self, subset: Subset, h: Tensor, known: Report) -> "Transmission":
        """This transmission to a ``subset``, as one to all the users of ``h``."""
        flags = {"flagged": subset.scatter(self.beams.flagged), "valid": self.beams.valid}
        flags |= self.beams.hardware()
        labels = {
            k: subset.scatter(getattr(self.schedule, k), fill=-1) for k in ("groups", "slots")
        }
        return self._replace(
            h=h,
            beams=SelectedBeams(inner=self.beams, subset=subset, **flags, unit_norm=True),
            effective=subset.scatter(subset.scatter(self.effective), 2),
            power=subset.scatter(self.power),
            schedule=self.schedule._replace(**labels),
            known=known,
        )

    def scored(self, dtype: str) -> dict[str, Tensor]:
        """The results of ``Downlink``, with real numbers of some type."""
        schedule, known = self.schedule, self.known
        results = {"power": self.power} | ops.compiled(link_metrics, work(self.effective))(
            self.effective, self.power, self.noise_power, schedule.groups, schedule.num_slots
        )
        if known.unexplained is not None:
            results["unexplained"] = known.unexplained
        if known.pilot_share is not None:
            share = ops.convert(known.pilot_share, "float64")
            results["pilot_share"] = ops.broadcast_to(share, ops.shape(self.valid))
            results["sum_rate"] = results["sum_rate"] * (1 - share)
        return {
            **{k: ops.set_nan(ops.cast(x, dtype), self.valid) for k, x in results.items()},
            "groups": schedule.groups,
            "served": self.served,
            "flagged": self.flagged,
            "num_groups": schedule.num_groups,
            "num_slots": schedule.num_slots,
            "valid": self.valid,
        }
