"""The end-to-end model: positions to SINR and sum rate."""

import math
from typing import Annotated, Any

import keras

from xlsim.chain.observe import observe
from xlsim.chain.transmission import Transmission
from xlsim.core import checks, ops, tensors
from xlsim.core.compiling import Cache
from xlsim.core.layer import Model, is_built_in
from xlsim.core.ops import Tensor
from xlsim.core.settings import Number
from xlsim.core.traits import Traits
from xlsim.core.units import LOSSLESS_GAIN, PAPER_NOISE_POWER, PAPER_TX_POWER
from xlsim.estimation.base import Estimate, Report, adopted, exact
from xlsim.geometry.array import require_rectangle
from xlsim.models import batches
from xlsim.precoding.base import Precoder
from xlsim.precoding.context import SubbandRows
from xlsim.precoding.power import RULES, PowerAllocation
from xlsim.scheduling.base import Scheduler
from xlsim.scheduling.grouping import companions, given_groups
from xlsim.scheduling.schedule import Schedule, single_slot
from xlsim.scheduling.selector import Selector, Subset, checked_weights

_NO_UNIT = (
    f"the paper's noise of {PAPER_NOISE_POWER} has no unit; give noise_power in watts, such as "
    "xlsim.thermal_noise(bandwidth, noise_figure_db)"
)


class Downlink(Model):
    """Channel, estimate, selection, schedule, beams and powers, scored on the true channel.

    Args:
        channel: Any ``Channel``, or None if every call passes ``h``.
        precoder: Any ``Precoder``.
        scheduler: Any ``Scheduler``. None serves all at once; MZF then runs Algorithm 1.
        tx_power: The total power of a slot.
        noise_power: At each user. None is the paper's unit-free 0.01, and is refused together
            with path loss.
        power: "equal", "water_filling", "max_min", or any ``PowerRule``.
            None is equal power, unless the precoder chooses powers itself.
        estimator: Any ``Estimator``, or a list that is applied in order. None: channel and
            positions are known exactly.
        precision: That of all parts. None takes it from them; a mixture is an error.
        selector: Any ``Selector``. Those that it leaves out get no power and no null. None serves
            all users.
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def __init__(
        self,
        channel: Any,
        precoder: Precoder,
        scheduler: Any = None,
        tx_power: Annotated[float, Number("W", at_least=0)] = PAPER_TX_POWER,
        noise_power: Annotated[float | None, Number("W", at_least=0)] = None,
        power: Any = None,
        estimator: Any = None,
        precision: str | None = None,
        selector: Selector | None = None,
        **kwargs: Any,
    ) -> None:
        checks.instance("precoder", precoder, Precoder)
        parts = {"channel": channel, "scheduler": scheduler, "estimator": estimator}
        if isinstance(estimator, list | tuple):
            estimator = list(parts.pop("estimator"))
            parts |= {f"estimator {number}": x for number, x in enumerate(estimator)}
            _warn_of_shared_draws(estimator)
        if not isinstance(power, str):
            parts["power"] = power
        for name, part in parts.items():
            checks.instance(name, part, keras.layers.Layer, optional=True)
        parts |= {
            "precoder": precoder,
            "selector": checks.instance("selector", selector, Selector, True),
        }
        super().__init__(agreed("precision", parts, precision), **kwargs)
        self.array = agreed("array", parts)
        if isinstance(scheduler, Scheduler) and scheduler.array is None:
            scheduler.array = self.array
        if hasattr(precoder, "default_scheduler"):
            agreed("axis", {"scheduler": scheduler, "precoder": precoder})

        self.channel, self.precoder, self.scheduler = channel, precoder, scheduler
        self.estimator, self.selector, self.power = estimator, selector, power
        self.allocation = power
        if isinstance(power, str):
            rule = checks.choice("power", power, RULES)
            self.allocation = PowerAllocation(rule, precision=self.precision)
        self.tx_power = tx_power
        self.noise_power = _checked_noise(noise_power, getattr(channel, "path_loss", False))
        self.compilable = all(getattr(part, "compilable", True) for part in parts.values())
        self.kept = Cache()
        self.built = True

    def call(
        self,
        positions: Any = None,
        groups: Any = None,
        *,
        h: Any = None,
        estimate: Estimate | Report | None = None,
        tx_power: Any = None,
        noise_power: Any = None,
        powers: Any = None,
        first_drop: Any = None,
        weights: Any = None,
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
            weights: [B, U], for the selector. A user with 0 is not served.

        Returns:
            [B, U]: ``sinr`` (linear), ``signal``, ``intra_interference``, ``inter_interference``,
            ``power``, ``groups``, ``served`` and ``flagged`` (the precoder could not separate the
            user, or its estimate is poor). An unserved user has zeros, and the group -1.
            [B]: ``sum_rate`` (bit/s/Hz), ``num_groups``, ``num_slots`` and
            ``valid``. If an estimator reports them, also ``unexplained`` [B, U] and
            ``pilot_share`` [B], which has been taken off the sum rate.

        Raises:
            ValueError: For bad input. XLA cannot raise an error that depends on a tensor's values:
                such a drop has ``valid`` false, all users flagged, and NaN results.
        """
        arguments = {"positions": positions, "groups": groups, "h": h, "estimate": estimate}
        arguments |= {"tx_power": tx_power, "noise_power": noise_power, "powers": powers}
        if weights is not None:
            if self.selector is None:
                raise ValueError("weights have no effect without a selector; give Downlink one")
            arguments["weights"] = weights
        return batches.in_pieces(self, self._score, arguments | {"first_drop": first_drop})

    def compiled_in_parts(self, compile: Any) -> Any:
        """What ``xlsim.compile`` makes of it."""
        return batches.Compiled(self, compile) if type(self).call is Downlink.call else None

    def _score(self, **arguments: Any) -> dict[str, Tensor]:
        return self.transmission(**arguments).scored(self.real_dtype)

    @ops.entry
    def transmission(
        self,
        positions: Any = None,
        groups: Any = None,
        *,
        h: Any = None,
        estimate: Estimate | Report | None = None,
        tx_power: Any = None,
        noise_power: Any = None,
        powers: Any = None,
        first_drop: Any = None,
        weights: Any = None,
        interference: Tensor = 0.0,
        band: SubbandRows | None = None,
    ) -> Transmission:
        """The steps before the scoring, from the arguments of a call.

        Without a selector, all users with ``weights`` above 0 are served. A selector adds the
        ``interference`` [B, U] that it expects from outside to the noise. A precoder that spans
        the ``band`` is told of it.
        """
        is_foreign = h is not None or not is_built_in(type(self.channel))
        h = self.true_channel(positions, h, first_drop)
        if is_foreign and noise_power is None and self.noise_power is None:
            warn_of_path_loss(h)
        if noise_power is None:
            noise_power = PAPER_NOISE_POWER if self.noise_power is None else self.noise_power
        noise_power = tensors.per_drop("noise_power", noise_power, h)
        tx_power = tensors.per_drop("tx_power", self.tx_power if tx_power is None else tx_power, h)
        levels = {"noise_power": noise_power[:, 0], "tx_power": tx_power[:, 0]}

        known = self.knowledge(h, positions, estimate, first_drop, levels["noise_power"])
        if self.selector is None and weights is None:
            return self._send(h, known, groups, powers, levels, first_drop, band)

        noise = ops.ratio(noise_power + interference, tx_power)
        subset, valid = self._select(known, weights, noise, groups is not None, first_drop)
        groups, powers = (
            None if x is None else subset.gather(tensors.per_user(name, x, h))
            for name, x in (("groups", groups), ("powers", powers))
        )
        few, served = known.of_users(subset.gather), subset.gather(subset.is_in)
        true = few.h if known.h is h else subset.gather(h)
        sent = self._send(true, few, groups, powers, levels, first_drop, band, served)
        return sent._replace(valid=sent.valid & valid).widened(subset, h, known)

    def _select(
        self, known: Report, weights: Any, noise: Tensor, has_groups: bool, first_drop: Any
    ) -> tuple[Subset, Tensor]:
        """The users to serve, and the valid drops [B]."""
        h = known.h
        weights, valid = checked_weights(weights, h)
        valid &= tensors.require_finite("the channel h", ops.energy(h))
        limit = int(min(h.shape[1], self._capacity(h.shape[2], has_groups)))
        if self.selector is None:
            rule = f"without a selector, this cell can serve at most {limit} users"
            count = ops.count(weights > 0)
            return Subset.of(weights > 0, limit), valid & ops.require(count <= limit, rule, count)
        limit = self.selector.limit(limit)
        served, fits = self.selector.choose(h, weights, noise, limit, known.positions, first_drop)
        return Subset.of(served, limit), valid & fits

    def _send(
        self,
        h: Tensor,
        known: Report,
        groups: Any,
        powers: Any,
        levels: dict[str, Tensor],
        first_drop: Any,
        band: SubbandRows | None,
        served: Tensor | None = None,
    ) -> Transmission:
        """Schedule, beams and powers. The users that are not ``served`` only fill the shape."""
        noise_power, tx_power = levels["noise_power"][:, None], levels["tx_power"][:, None]
        schedule = self._schedule(known, groups, first_drop, served)
        labels = [0] * h.shape[1] if groups is None else groups
        more: dict[str, Any] = {"band": band} if self.precoder.spans_band else {}
        if served is not None:
            more["is_padded"] = True
            schedule = schedule or single_slot(*given_groups(labels, h, served=served))
        beams = self.precoder.beams(known.h, known.positions, schedule, **levels, **more)
        if schedule is None:
            one = ops.full(ops.shape(h)[:2], 0, "int32"), beams.valid
            schedule = single_slot(*(one if groups is None else given_groups(groups, h)))
        together = companions(schedule.slots)
        effective = beams.effective(h)
        energy = ops.sum(ops.abs2(effective), -1)
        valid = beams.valid & schedule.valid & tensors.require_finite("the channel h", energy)

        if powers is None and self.allocation is not None:
            believed = effective if known.h is h else beams.effective(known.h)
            powers = self.allocation(believed, slots=schedule.slots, **levels)
        elif powers is None and beams.power is None:
            powers = tx_power / ops.count(together, dtype="float64")
        elif powers is None:
            total = ops.sum(ops.keep(beams.power[:, None, :], together), -1)
            rule = "the precoder's shares of a slot's power must sum to at most 1"
            valid &= ops.require(total < 1.001, rule, total)
            powers = tx_power * beams.power
        powers = tensors.per_user("powers", powers, h)
        valid &= tensors.require_power("powers", powers)
        effective = ops.keep(effective, together)
        return Transmission(h, beams, effective, powers, schedule, noise_power, valid, known)

    def true_channel(self, positions: Any, h: Any, first_drop: Any) -> Tensor:
        """A given ``h``, checked, or else that of its channel."""
        if h is None:
            if self.channel is None or positions is None:
                raise ValueError(
                    "Downlink needs positions and a channel layer, or the channel as h="
                )
            numbered = {} if first_drop is None else {"first_drop": first_drop}
            h = self.channel(tensors.as_positions(positions), **numbered)
        return tensors.as_channel(h, self.complex_dtype)

    def _capacity(self, num_elements: int, has_groups: bool) -> float:
        """The most users that precoder and scheduler surely serve."""
        scheduler = self.scheduler or getattr(self.precoder, "default_scheduler", None)
        own = self.precoder.capacity(num_elements)
        if not isinstance(scheduler, Scheduler):
            return own
        if has_groups:  # they may all be of one
            return min(own, Scheduler.capacity(scheduler))
        is_by_group = (
            hasattr(self.precoder, "default_scheduler") and scheduler.capacity() < math.inf
        )
        return scheduler.capacity() if is_by_group else min(own, scheduler.capacity())

    def knowledge(
        self, h: Tensor, positions: Any, estimate: Any, first_drop: Any, noise_power: Any
    ) -> Report:
        """What the base station believes: a given ``estimate``, or that of its estimators."""
        truth = exact(h, positions)
        if estimate is not None:
            if not isinstance(estimate, Report):
                checks.instance("estimate", estimate, Estimate)
            return adopted("estimate.h", estimate, truth)
        estimators = self.estimator if isinstance(self.estimator, list) else [self.estimator]
        estimators = [x for x in estimators if x is not None]
        return observe(estimators, truth, first_drop, self.array, noise_power)

    def _schedule(
        self, known: Report, groups: Any, first_drop: Any, served: Any
    ) -> Schedule | None:
        scheduler = self.scheduler or getattr(self.precoder, "default_scheduler", None)
        if scheduler is None:
            return None
        positions = known.positions
        if positions is None:
            array = require_rectangle("without positions, a scheduler", scheduler.array)
            h = tensors.as_channel(known.h, self.complex_dtype, array.num_elements)
            positions = scheduler.view.apparent_positions(h)
        numbered = {"first_drop": first_drop} if getattr(scheduler, "is_random", False) else {}
        return scheduler(
            positions, groups=groups, **numbered, **({} if served is None else {"served": served})
        )


def agreed(setting: str, parts: dict[str, Any], given: Any = None, owner: str = "Downlink") -> Any:
    """The one value of a setting in all parts that have it."""
    values = {name: getattr(part, setting, None) for name, part in parts.items()}
    values = {name: x for name, x in ({owner: given} | values).items() if x is not None}
    first = next(iter(values.values()), None)
    if any(value != first for value in values.values()):
        listing = ", ".join(f"{name} has {value!r}" for name, value in values.items())
        raise ValueError(f"all parts of a {owner} must have the same {setting}, but {listing}")
    return first


def _checked_noise(noise_power: float | None, path_loss: bool) -> float | None:
    if noise_power is None:
        if path_loss:
            raise ValueError(f"with path loss, {_NO_UNIT}")
        return None
    if path_loss and noise_power == PAPER_NOISE_POWER:
        checks.warn(f"with path loss, this is 10 dBm of noise: {_NO_UNIT}")
    return noise_power


def warn_of_path_loss(h: Tensor) -> None:
    """For a channel made elsewhere, which meets the default noise. Only eager code can look."""
    if ops.can_read_values() and (gain := ops.to_numpy(ops.mean(ops.abs2(h)))) < LOSSLESS_GAIN:
        checks.warn(f"h has a mean gain of only {gain:.0e}, and {_NO_UNIT}")


def _warn_of_shared_draws(estimators: list[Any]) -> None:
    streams = [(x.stream, x.seed) for x in estimators if getattr(x, "is_random", False)]
    if len(set(streams)) < len(streams):
        checks.warn("two estimators have one seed, so their errors may be the same; change one")
