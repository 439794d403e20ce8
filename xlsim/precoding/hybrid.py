"""Hybrid precoding: a few RF chains behind phase shifters and delay lines."""

import dataclasses
from typing import Annotated, Any

from xlsim.core import checks, nullspace, ops
from xlsim.core.ops import Tensor
from xlsim.core.settings import AtMost, Choice, Count, Integer, Length, Needs
from xlsim.core.traits import Traits
from xlsim.core.units import SPEED_OF_LIGHT
from xlsim.estimation import dictionary
from xlsim.estimation.aperture import Aperture
from xlsim.geometry.base import AntennaArray, checked_array
from xlsim.precoding.analog import Codebook, Turns, Wiring, pairs, shifters
from xlsim.precoding.base import Precoder
from xlsim.precoding.beams import Beams
from xlsim.precoding.context import Context, require_readable
from xlsim.precoding.zf import ZF


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class HybridBeams(Beams):
    """``g = analog @ digital``.

    Attributes:
        rows: ``analog`` transposed.
        digital: [B, chains, U].
        leads: In metres, as from ``wiring.leads``; None if no delay line is in use.
    """

    rows: Tensor
    digital: Tensor
    wiring: Wiring
    leads: Tensor | None = None

    @property
    def analog(self) -> Tensor:
        """[B, M, chains]: of unit modulus, or zero where a chain does not reach or is off."""
        return ops.swapaxes(self.rows)

    def by_user(self) -> Tensor:
        return ops.matmul(ops.swapaxes(self.digital), self.rows)

    def matrix(self) -> Tensor:
        return ops.swapaxes(self.by_user())

    def effective(self, h: Tensor) -> Tensor:
        return ops.matmul(ops.matmul(h, self.rows, transpose_b=True), self.digital)

    def across(self, hertz: Tensor) -> Tensor:
        if self.leads is None:
            return super().across(hertz)
        rows = _delayed(self.rows[:, None], self.leads[:, None], hertz[..., None], self.wiring)
        return ops.swapaxes(ops.normalise(ops.matmul(ops.swapaxes(self.digital)[:, None], rows)))


def _delayed(rows: Tensor, leads: Tensor, hertz: Tensor, wiring: Wiring) -> Tensor:
    """What the network does at another frequency, so many ``hertz`` away."""
    turned = ops.phasor(leads * hertz / SPEED_OF_LIGHT, ops.real_dtype(rows))
    return ops.times(rows, ops.take(turned, wiring.line, -1))


class Hybrid(Precoder):
    """Analog beams, one for each RF chain, and a digital precoder on the channel that they leave.

    The digital precoder sees the analog beams made orthonormal, so its power is that which leaves
    the elements. One setting of the phase shifters serves all slots, and a whole OFDM band.

    Args:
        array: Of any shape.
        digital: Any precoder that needs no array. None: ``ZF``.
        num_chains: None: one for each user that is served. Spare ones go to the users in turn.
        connection: "full", or "partial" for one sub-array on each chain.
        phase_bits: Of a phase shifter. None: any phase.
        analog: "phases" of the user's channel, or its best free beam in the codebook "dft" or
            "polar". The last gives location-division multiple access (Wu and Dai, 2023).
        oversampling: The codebook's directions for each beam width, along each axis.
        min_distance: Of the polar codebook's nearest ring. None: the array's diameter.
        delay_lines: For each chain. Each feeds a part of the elements, and makes up for the way
            from the centre of those to the chain's user. They matter only across a band.
    """

    traits = Traits(rows_independent=True, pose_independent=True, spans_band=True)

    spans_band = True

    def __init__(
        self,
        array: AntennaArray,
        digital: Precoder | None = None,
        num_chains: Annotated[Count | None, AtMost("array.num_elements")] = None,
        connection: Annotated[str, Choice("full", "partial")] = "full",
        phase_bits: Annotated[int | None, Integer(at_most=16)] = None,
        analog: Annotated[str, Choice("phases", "dft", "polar")] = "phases",
        oversampling: Count = 1,
        min_distance: Annotated[Length | None, Needs("analog", "polar")] = None,
        delay_lines: Annotated[int, Integer(at_least=0), AtMost("array.num_places")] = 0,
        **kwargs: Any,
    ) -> None:
        checks.instance("digital", digital, Precoder, optional=True)
        super().__init__(**({"precision": digital.precision} if digital else {}) | kwargs)
        self.digital = digital or ZF(precision=self.precision)
        if self.digital.precision != self.precision:
            raise ValueError(
                f"precision is {self.precision!r}, but digital has {self.digital.precision!r}"
            )
        if getattr(digital, "array", None) is not None:
            raise ValueError(
                f"digital sees RF chains, not elements, so it cannot be {type(digital).__name__}, "
                "which works on an array; take ZF, RZF, MRT, WMMSE or Kaczmarz"
            )
        self.array, self.num_chains, self.connection = checked_array(array), num_chains, connection
        self.phase_bits, self.analog, self.delay_lines = phase_bits, analog, delay_lines
        self.oversampling, self.min_distance = oversampling, min_distance
        if analog == "phases" and (oversampling > 1 or min_distance):
            raise ValueError("oversampling and min_distance need a codebook, not analog='phases'")
        self._wiring(num_chains or 1)  # so that any error comes now
        self._codebook()

    @property
    def compilable(self) -> bool:  # type: ignore[override]
        return self.digital.compilable

    @property
    def works_in_pieces(self) -> bool:
        return self.analog == "phases"  # each piece would make the codebook anew

    def capacity(self, num_elements: int) -> float:
        chains = self.num_chains or num_elements
        return min(chains, self.digital.capacity(chains))

    def _wiring(self, chains: int) -> Wiring:
        array, lines = self.array, max(self.delay_lines, 1)
        is_full = self.connection == "full"
        return Wiring.of(array.places, array.num_polarizations, chains, lines, is_full)

    def design(self, h: Tensor, context: Context) -> Beams:
        chains, band = self._chains(context), context.band
        wiring, valid = self._wiring(chains), require_readable(h)
        served = ops.full(ops.shape(h)[:2], True, "bool")
        if context.is_padded and context.schedule:
            served = context.schedule.slots >= 0
        central = band.central if band else lambda x: x
        rows, users, used = self._analog(central(h), central(served), wiring)
        leads = None
        if band:
            rows, used = band.spread(rows), band.spread(used)
        if band and self.delay_lines:
            if context.positions is None:
                raise ValueError("delay lines are set from where the users are; pass positions=")
            places = ops.take_per_drop(self.array.to_local(central(context.positions)), users)
            leads = band.spread(wiring.leads(places))
            rows = _delayed(rows, leads, band.hertz(ops.shape(h)[0])[:, None], wiring)

        white = ops.swapaxes(nullspace.whitening(ops.gram(rows)))
        reduced = ops.matmul(ops.cast(ops.matmul(h, rows, transpose_b=True), "complex128"), white)
        # The users' own noise reaches the digital precoder as it does any precoder within another.
        noise = None if context.noise_power is None else context.noise_power[:, 0]
        known = context.positions, context.schedule, noise, context.tx_power[:, 0]
        inner = self.digital.beams(
            reduced, *known, **({"is_padded": True} if context.is_padded else {})
        )
        digital = ops.cast(ops.matmul(white, ops.cast(inner.matrix(), "complex128")), ops.dtype(h))
        energy = ops.energy(ops.matmul(ops.swapaxes(digital), rows))  # exact, for chains near alike
        return HybridBeams(
            rows=rows,
            digital=ops.scale(digital, ops.inverse_root(energy)[:, None]),
            wiring=wiring,
            leads=leads,
            flagged=inner.flagged,
            valid=valid & inner.valid,
            power=inner.power,
            rf_chains=used,
            phase_shifters=used * (wiring.reaches.sum() / chains),
            delay_lines=used * self.delay_lines,
            unit_norm=True,
        )

    def _chains(self, context: Context) -> int:
        if context.is_padded and self.connection == "partial" and not self.num_chains:
            raise ValueError("with a selector or in a network, sub-arrays need num_chains")
        if context.is_padded and context.band and len(context.band.offsets) > 1:
            raise ValueError(
                "a selector would choose other users in each sub-band, but Hybrid has one setting "
                "for the whole band; select the users before the OFDM block"
            )
        if context.num_users > (limit := self.num_chains or self.array.num_elements):
            raise ValueError(
                f"Hybrid serves at most num_chains={limit} users, in all slots together, got "
                f"{context.num_users}; give it more chains, or the Downlink a selector"
            )
        return self.num_chains or context.num_users

    def _analog(self, h: Tensor, served: Tensor, wiring: Wiring) -> tuple[Tensor, Tensor, Tensor]:
        """The phase shifters [B, C, M], each chain's user [B, C], and the chains [B, 1]."""
        total, codebook = len(wiring.reaches), self._codebook()
        turns, chains = Turns.of(ops.stop_gradient(h), served, total), ops.arange(total)
        used = 0 * turns.count + total if self.num_chains else turns.count
        is_on, turn = chains < used, turns.of_chain
        if self.connection == "partial":
            reach = ops.convert(wiring.reaches, self.real_dtype)
            picks = turns.choose(ops.matmul(ops.abs2(h), reach, transpose_b=True))
            turn = ops.argmin(ops.cast(picks[:, None, :] != chains[:, None], "int32"), -1)
        users = ops.take_per_drop(turns.users, turn)
        own = ops.keep(ops.take_per_drop(h, users), ops.convert(wiring.reaches))

        if codebook and self.connection == "full":
            picks = ops.take_per_drop(turns.choose(codebook.scores(h)), turn)
            rows = shifters(codebook.beams(picks, own), self.phase_bits)
        elif codebook:
            picks = ops.first_best(codebook.scores(own), 1e-4)
            rows = shifters(codebook.beams(picks, own), self.phase_bits)
        elif self.connection == "full" and self.num_chains:
            is_on &= chains < 2 * turns.count  # two make any beam
            is_first, is_second = turn < total - turns.count, chains >= turns.count
            rows = pairs(ops.conj(own), is_first, is_second, self.phase_bits)
        else:
            rows = shifters(ops.conj(own), self.phase_bits)
        is_on = is_on[..., None] & ops.convert(wiring.reaches)
        return ops.keep(rows, is_on), users, ops.cast(used, "float64")

    def _codebook(self) -> Codebook | None:
        if self.analog == "phases":
            return None
        whole, is_polar = Aperture.of(self.array), self.analog == "polar"
        cells = dictionary.cells("Hybrid", whole, self.oversampling, is_polar, self.min_distance)
        if len(cells) < (self.num_chains or 1):
            raise ValueError(
                f"the codebook has {len(cells)} beams for num_chains={self.num_chains}; "
                "raise the oversampling"
            )
        return Codebook(whole, cells)
