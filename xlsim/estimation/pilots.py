"""Uplink pilots, and the least-squares estimate from them."""

import math
from typing import Annotated, Any

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Choice, Count, Elements, Number, Seed
from xlsim.core.traits import Traits
from xlsim.core.units import PAPER_NOISE_POWER
from xlsim.estimation.base import Estimator, Report
from xlsim.estimation.reading import choose_elements
from xlsim.geometry.base import AntennaArray, checked_array

MAX_COMBINER_ENTRIES = 100_000_000


class UplinkPilots(Estimator):
    """Users send pilots through the same channel, and the station estimates it by least squares.

    ``y[u] = W sum_v h[v] + n / sqrt(length * power)``,  and the estimate is ``W^H y[u]``.

    The sum is over the users with the pilot of ``u``. ``W`` has a row for each measurement, and
    its rows are orthonormal. What it does not see is zero in the estimate, until a
    ``WavefrontFit``, ``OMP`` or ``SOMP`` that follows fills it in.

    Args:
        array: The base station's.
        power: Of each user.
        length: Symbols in a pilot. User ``u`` takes pilot ``u mod length``. None: one for each.
        noise_power: At an element. None: that of the ``Downlink``, or 0.01 outside one.
        elements: How many measurements to make, or a list of elements. None: one for each element.
        rf_chains: Measurements at a time. The pilots are repeated until all are made. None: all.
        combiner: "switches" connect a chain to one element. "random" phase shifters connect it to
            all, with weights of one size that are the same in every drop.
        coherence_block: Symbols for pilots and data. The pilots' share is taken off the sum rate.
            None charges nothing.
        seed: The combiner depends on this, and the noise of drop ``i`` on this and on ``i``.

    Attributes:
        elements_read: Ascending indices; all of them behind a random combiner.
    """

    traits = Traits(rows_independent=True, pose_independent=True)

    stream = "pilots "

    def __init__(
        self,
        array: AntennaArray,
        power: Annotated[float, Number("W", above=0)] = 0.2,
        length: Count | None = None,
        noise_power: Annotated[float | None, Number("W", at_least=0)] = None,
        elements: Elements = None,
        rf_chains: Count | None = None,
        combiner: Annotated[str, Choice("switches", "random")] = "switches",
        coherence_block: Count | None = None,
        seed: Seed = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.array, self.power, self.length = checked_array(array), power, length
        self.noise_power, self.elements, self.rf_chains = noise_power, elements, rf_chains
        self.combiner, self.coherence_block, self.seed = combiner, coherence_block, seed
        self.elements_read = choose_elements(array, elements)
        self._count = len(self.elements_read)
        if combiner == "random":
            if isinstance(elements, list):
                raise ValueError("a random combiner joins all elements; give a count, not a list")
            if (entries := self._count * array.num_elements) > MAX_COMBINER_ENTRIES:
                limit = f"the limit is {MAX_COMBINER_ENTRIES:,}, so give fewer elements"
                raise ValueError(f"the combiner would have {entries:,} weights; {limit}")
            self.elements_read = np.arange(array.num_elements)

    def symbols(self, num_users: int) -> int:
        """How long the pilots of a drop take, with their repeats."""
        return (self.length or num_users) * math.ceil(self._count / (self.rf_chains or self._count))

    def estimate(  # type: ignore[override]
        self, h: Tensor, known: Report, noise_power: Tensor | None, draws: Draws
    ) -> Report:
        if (
            known.elements is not None
            or known.combiner is not None
            or known.pilot_share is not None
        ):
            raise ValueError(
                "UplinkPilots must meet the whole channel; put it first, and only once"
            )
        users, total = h.shape[1:]
        length, pilots = self.length or users, np.arange(users) % (self.length or users)
        if self.noise_power is not None or noise_power is None:
            own = PAPER_NOISE_POWER if self.noise_power is None else self.noise_power
            noise_power = ops.full((ops.shape(h)[0], 1), own, "float64")
        variance = ops.broadcast_to(noise_power / (length * self.power), ops.shape(h)[:2])

        weights = self._weights() if self.combiner == "random" else None
        if weights is None:
            y = ops.take(h, self.elements_read, -1)
        else:
            y = ops.matmul(h, weights, transpose_b=True)
        if length < users:
            y = ops.matmul(ops.convert(pilots[:, None] == pilots, self.real_dtype), y)
        noise = draws.complex_normal("noise", (min(length, users), self._count), self.real_dtype)
        size = ops.cast(ops.root(variance), self.real_dtype)[..., None]
        y = y + ops.scale(ops.take(noise, pilots, 1), size)

        variance = variance + (0 if known.noise is None else known.noise)
        found = Report(y, noise=variance, entries=ops.convert(self._count))
        if self.coherence_block:
            if (symbols := self.symbols(users)) >= self.coherence_block:
                raise ValueError(
                    f"the pilots take {symbols} symbols, which leaves no data in a "
                    f"coherence_block of {self.coherence_block}"
                )
            found = found._replace(pilot_share=ops.convert(symbols / self.coherence_block))
        if weights is not None:
            return found._replace(h=ops.matmul(y, ops.conj(weights)), combiner=weights)
        if self._count == total:
            return found
        place = np.searchsorted(self.elements_read, np.arange(total)) % self._count
        is_read = ops.convert(self.elements_read[place] == np.arange(total))
        h = ops.keep(ops.take(y, place, -1), is_read)
        return found._replace(h=h, elements=ops.convert(self.elements_read, "int32"))

    def _weights(self) -> Tensor:
        """[N, M]: rows of a DFT matrix whose columns are shuffled and turned at random."""
        total = self.array.num_elements
        shuffle, turn = np.random.PCG64(self.seed).random_raw((2, total)) / 2**64
        order, turn = ops.materialise(
            ops.convert(np.argsort(shuffle), "float64"), ops.convert(turn)
        )
        turns = ops.arange(self._count, "float64")[:, None] * order / total + turn
        return ops.scale(ops.phasor(turns, self.real_dtype), 1 / math.sqrt(total))
