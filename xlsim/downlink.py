"""The end-to-end model: positions to SINR and sum rate."""

import warnings
from typing import Any, NamedTuple

import keras

from xlsim.core import checks, ops, tensors
from xlsim.core.layer import Layer
from xlsim.core.metrics import link_metrics
from xlsim.core.ops import Tensor
from xlsim.core.units import LOSSLESS_GAIN, PAPER_NOISE_POWER
from xlsim.estimation.error import Estimate
from xlsim.precoding.base import Precoder
from xlsim.precoding.beams import Beams
from xlsim.precoding.power import RULES, PowerAllocation
from xlsim.scheduling.grouping import given_groups
from xlsim.scheduling.schedule import Schedule, single_slot

_NO_UNIT = (
    f"the paper's noise of {PAPER_NOISE_POWER} has no unit; give noise_power in watts, such as "
    "xlsim.thermal_noise(bandwidth, noise_figure_db)"
)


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
    """

    h: Tensor
    beams: Beams
    effective: Tensor
    power: Tensor
    schedule: Schedule
    noise_power: Tensor
    valid: Tensor

    @property
    def flagged(self) -> Tensor:
        """[B, U] bool: the users that the precoder flagged, and all those of an invalid drop."""
        return self.beams.flagged | ~self.valid[:, None]


class Downlink(Layer, keras.Model):
    """Channel, estimate, schedule, beams and powers, scored on the true channel.

    Args:
        channel: A channel layer, or None if every call passes ``h``.
        precoder: Any ``Precoder``.
        scheduler: None serves all users at once; MZF then groups them by Algorithm 1.
        tx_power: The total power of a slot.
        noise_power: At each user. None is the paper's unit-free 0.01, and is refused together
            with path loss.
        power: "equal", "water_filling", "max_min", or a layer called like ``PowerAllocation``.
            None is equal power, unless the precoder chooses powers itself.
        estimator: An ``EstimationError``. None: channel and positions are known exactly.
        precision: That of all parts. None takes it from them; a mixture is an error.
    """

    def __init__(
        self,
        channel: Any,
        precoder: Precoder,
        scheduler: Any = None,
        tx_power: float = 1.0,
        noise_power: float | None = None,
        power: Any = None,
        estimator: Any = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        checks.instance("precoder", precoder, Precoder)
        parts = {"channel": channel, "scheduler": scheduler, "estimator": estimator}
        if not isinstance(power, str):
            parts["power"] = power
        for name, part in parts.items():
            checks.instance(name, part, keras.layers.Layer, optional=True)
        parts["precoder"] = precoder
        super().__init__(_agreed("precision", parts, precision), **kwargs)
        _agreed("array", parts)
        if hasattr(precoder, "default_scheduler"):
            _agreed("axis", {"scheduler": scheduler, "precoder": precoder})

        self.channel, self.precoder, self.scheduler = channel, precoder, scheduler
        self.estimator, self.power = estimator, power
        self.allocation = power
        if isinstance(power, str):
            rule = checks.choice("power", power, RULES)
            self.allocation = PowerAllocation(rule, precision=self.precision)
        self.tx_power = checks.number("tx_power", tx_power, at_least=0)
        self.noise_power = _checked_noise(noise_power, getattr(channel, "path_loss", False))
        self.compilable = all(getattr(part, "compilable", True) for part in parts.values())
        self.built = True  # it has no weights of its own, and may be saved before its first call

    def call(
        self,
        positions: Any = None,
        groups: Any = None,
        *,
        h: Any = None,
        estimate: Estimate | None = None,
        tx_power: Any = None,
        noise_power: Any = None,
        powers: Any = None,
        first_drop: Any = None,
    ) -> dict[str, Tensor]:
        """Score a batch of drops.

        Args:
            positions: [B, U, 3] in metres. May be None if ``h`` is given.
            groups: [B, U] labels, in place of the scheduler's own grouping.
            h: [B, U, M], in place of the channel layer's.
            estimate: In place of the estimator's.
            tx_power: One value or [B], in place of the model's.
            noise_power: Likewise.
            powers: [B, U], in place of the allocation.
            first_drop: The number of the first drop, for the random parts. None: the next ones.

        Returns:
            [B, U]: ``sinr`` (linear), ``signal``, ``intra_interference``, ``inter_interference``,
            ``power``, ``groups`` and ``flagged`` (the precoder could not separate the user).
            [B]: ``sum_rate`` (bit/s/Hz), ``num_groups``, ``num_slots`` and ``valid``.

        Raises:
            ValueError: For bad input. XLA cannot raise an error that depends on a tensor's values:
                such a drop has ``valid`` false, all users flagged, and NaN results.
        """
        sent = self.transmission(
            positions,
            groups,
            h=h,
            estimate=estimate,
            tx_power=tx_power,
            noise_power=noise_power,
            powers=powers,
            first_drop=first_drop,
        )
        schedule = sent.schedule
        results = {"power": sent.power} | link_metrics(
            sent.effective, sent.power, sent.noise_power, schedule.groups, schedule.num_slots
        )
        return {
            **{k: ops.spoil(ops.cast(x, self.real_dtype), sent.valid) for k, x in results.items()},
            "groups": schedule.groups,
            "flagged": sent.flagged,
            "num_groups": schedule.num_groups,
            "num_slots": schedule.num_slots,
            "valid": sent.valid,
        }

    def transmission(
        self,
        positions: Any = None,
        groups: Any = None,
        *,
        h: Any = None,
        estimate: Estimate | None = None,
        tx_power: Any = None,
        noise_power: Any = None,
        powers: Any = None,
        first_drop: Any = None,
    ) -> Transmission:
        """The steps before the scoring, from the arguments of a call."""
        h, given = self._true_channel(positions, h, first_drop), h is not None
        if given and noise_power is None and self.noise_power is None:
            _warn_of_path_loss(h)
        known = self._knowledge(h, positions, estimate, first_drop)
        if noise_power is None:
            noise_power = PAPER_NOISE_POWER if self.noise_power is None else self.noise_power
        noise_power = tensors.per_drop("noise_power", noise_power, h)
        tx_power = tensors.per_drop("tx_power", self.tx_power if tx_power is None else tx_power, h)
        levels = {"noise_power": noise_power[:, 0], "tx_power": tx_power[:, 0]}

        schedule = self._schedule(known, groups)
        beams = self.precoder.beams(known.h, known.positions, schedule, **levels)
        if schedule is None:
            labels = ops.full(ops.shape(h)[:2], 0, "int32"), beams.valid
            schedule = single_slot(*(labels if groups is None else given_groups(groups, h)))
        together = ops.same(schedule.slots)
        effective = beams.effective(h)
        energy = ops.sum(ops.abs2(effective), -1)
        valid = beams.valid & schedule.valid & tensors.require_finite("the channel h", energy)

        if powers is None and self.allocation is not None:
            believed = effective if known.h is h else beams.effective(known.h)
            powers = self.allocation(believed, slots=schedule.slots, **levels)
        elif powers is None:
            equal = 1 / ops.count(together, dtype="float64")
            powers = tx_power * (equal if beams.power is None else beams.power)
        powers = tensors.per_user("powers", powers, h)
        valid &= tensors.require_power("powers", powers)
        effective = ops.keep(effective, together)
        return Transmission(h, beams, effective, powers, schedule, noise_power, valid)

    def _true_channel(self, positions: Any, h: Any, first_drop: Any) -> Tensor:
        if h is None:
            if self.channel is None or positions is None:
                raise ValueError(
                    "Downlink needs positions and a channel layer, or the channel as h="
                )
            numbered = {} if first_drop is None else {"first_drop": first_drop}
            h = self.channel(tensors.as_positions(positions), **numbered)
        return tensors.as_channel(h, self.complex_dtype)

    def _knowledge(self, h: Tensor, positions: Any, estimate: Any, first_drop: Any) -> Estimate:
        if estimate is None and self.estimator is not None:
            estimate = self.estimator(h, positions, first_drop=first_drop)
        if estimate is not None:
            known, believed = checks.instance("estimate", estimate, Estimate)
            sizes = dict(zip(("drops", "users", "elements"), h.shape, strict=True))
            h = tensors.shaped("estimate.h", known, self.complex_dtype, **sizes)
            positions = positions if believed is None else believed
        return Estimate(h, None if positions is None else tensors.as_positions(positions, h))

    def _schedule(self, known: Estimate, groups: Any) -> Schedule | None:
        scheduler = self.scheduler or getattr(self.precoder, "default_scheduler", None)
        if scheduler is None:
            return None
        positions = known.positions
        if positions is None:
            h = tensors.as_channel(known.h, self.complex_dtype, scheduler.array.num_elements)
            positions = scheduler.view.apparent_positions(h)
        return scheduler(positions, groups=groups)


def _agreed(setting: str, parts: dict[str, Any], given: Any = None) -> Any:
    """The one value of a setting in all parts that have it."""
    values = {name: getattr(part, setting, None) for name, part in parts.items()}
    values = {name: x for name, x in ({"Downlink": given} | values).items() if x is not None}
    first = next(iter(values.values()), None)
    if any(value != first for value in values.values()):
        listing = ", ".join(f"{name} has {value!r}" for name, value in values.items())
        raise ValueError(f"all parts of a Downlink must have the same {setting}, but {listing}")
    return first


def _checked_noise(noise_power: float | None, path_loss: bool) -> float | None:
    if noise_power is None:
        if path_loss:
            raise ValueError(f"with path loss, {_NO_UNIT}")
        return None
    noise_power = checks.number("noise_power", noise_power, at_least=0)
    if path_loss and noise_power == PAPER_NOISE_POWER:
        warnings.warn(f"with path loss, this is 10 dBm of noise: {_NO_UNIT}", stacklevel=3)
    return noise_power


def _warn_of_path_loss(h: Tensor) -> None:
    """For a channel made elsewhere, which meets the default noise. Only eager code can look."""
    if ops.is_eager() and (gain := ops.to_numpy(ops.mean(ops.abs2(h)))) < LOSSLESS_GAIN:
        warnings.warn(f"h has a mean gain of only {gain:.0e}, and {_NO_UNIT}", stacklevel=2)
