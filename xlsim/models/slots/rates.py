"""What a slot carries to each user: Shannon's rate, or the blocks of an MCS that get through.

All arrays are [B, U], in NumPy. A slot is the dictionary that ``Network.send`` returns.
"""

from typing import Any, NamedTuple

import numpy as np

from xlsim.core import ops
from xlsim.core.randomness import Draws
from xlsim.models.cells import Expectation
from xlsim.models.drops import NetworkDrops
from xlsim.models.slots import settling
from xlsim.models.slots.feedback import OuterLoop, Reports
from xlsim.models.slots.settings import Slots

Slot = dict[str, np.ndarray]

_SLOTS_AT_ONCE = 64  # for which the losses of blocks are drawn


class SlotRates(NamedTuple):
    """In bit/s/Hz of the slot: what gets through, and what the selector had counted on."""

    carried: np.ndarray
    planned: np.ndarray


class ShannonRates:
    """The rate of the true SINR, as with an ideal code and ideal retransmissions."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._last_interference = np.zeros(shape)

    def expectation(self) -> Expectation:
        """What the cells expect of the next slot: the interference of the one before."""
        return Expectation(self._last_interference)

    def can_receive(self, has_data: np.ndarray, states: Any) -> np.ndarray:
        """Those of the users with data that are worth serving in a slot with these states."""
        return has_data

    def carry(self, number: int, slot: Slot) -> SlotRates:
        """The rates of a slot, from which the cells learn for the next."""
        self._last_interference = slot["cell_interference"]
        return SlotRates(carried=slot["rate"], planned=slot["planned_rate"])

    def in_outage(self) -> np.ndarray:
        return np.zeros(self._shape, bool)

    def start_counting(self) -> None:
        """The warm-up is over."""

    def warn_if_unsettled(self, slots: Slots) -> None:
        """Warn if the results depend on the length of the run."""

    def results(self) -> dict[str, np.ndarray]:
        return {}


class CodedRates(ShannonRates):
    """Each user gets the MCS for the SINR that its reports predict, less the outer loop's offset.

    A lost block stays in its queue and is sent again, without combining. A user is not served while
    even the whole power and array would leave it below the lowest MCS.

    Args:
        adaptation: A ``link.LinkAdaptation``.
    """

    def __init__(
        self, shape: tuple[int, ...], adaptation: Any, draws: Draws, drops: NetworkDrops
    ) -> None:
        super().__init__(shape)
        self._adaptation, self._draws, self._drops = adaptation, draws, drops
        self._noise_power = drops.noise_power()
        self._states: Any = None
        self._reports = Reports(shape)
        self._outer_loop = OuterLoop(shape, adaptation.bler_target)
        self.start_counting()

    def expectation(self) -> Expectation:
        reports = self._reports
        return Expectation(reports.cell_interference, self._adaptation.sinr_range, reports.leakage)

    def start_counting(self) -> None:
        shape = self._shape
        self._slots_with_data = np.zeros(shape)
        self._slots_out_of_reach = np.zeros(shape)
        self._blocks = np.zeros(shape)
        self._blocks_lost = np.zeros(shape)
        self._blocks_below_lowest_mcs = np.zeros(shape)
        self._mcs_sum = np.zeros(shape)
        self._first_offset_db = self._outer_loop.offset_db

    def can_receive(self, has_data: np.ndarray, states: Any) -> np.ndarray:
        lowest, _ = self._adaptation.sinr_range
        if states is not self._states:  # at rest they are the same in every slot
            self._states, self._best_signal = states, self._drops.best_signal(states)
        disturbance = self._noise_power + self._reports.cell_interference
        is_in_reach = self._best_signal >= lowest * disturbance
        self._slots_with_data += has_data
        self._slots_out_of_reach += has_data & ~is_in_reach
        return has_data & is_in_reach

    def carry(self, number: int, slot: Slot) -> SlotRates:
        predicted = self._reports.predict(slot) / 10 ** (self._outer_loop.offset_db / 10)
        mcs, bler, rate = self._adaptation.outcome(predicted, slot["sinr"])
        is_sent = slot["time_share"] > 0
        is_lost = is_sent & (self._loss_draws(number) < bler)

        lowest, highest = self._adaptation.sinr_range
        # Below the lowest MCS a higher offset would change nothing, and only have to be undone.
        is_hopeless = is_lost & (predicted < lowest)
        self._outer_loop.feed_back(is_sent & ~is_hopeless, is_lost & ~is_hopeless)
        self._reports.update(slot)
        self._blocks += is_sent
        self._blocks_lost += is_lost
        self._blocks_below_lowest_mcs += is_sent & (slot["sinr"] < lowest)
        self._mcs_sum += np.where(is_sent, mcs, 0)

        planned = np.minimum(slot["planned_rate"], slot["time_share"] * np.log2(1 + highest))
        return SlotRates(np.where(is_lost, 0, slot["time_share"] * rate), planned)

    def _loss_draws(self, number: int) -> np.ndarray:
        """The uniform numbers that decide which blocks of a slot are lost."""
        if number % _SLOTS_AT_ONCE == 0:
            shape = (self._shape[1], _SLOTS_AT_ONCE)
            self._uniforms = ops.to_numpy(self._draws.uniform(f"blocks from {number}", shape))
        return self._uniforms[..., number % _SLOTS_AT_ONCE]

    def in_outage(self) -> np.ndarray:
        """Those who were below the lowest MCS in most of their slots, or of their blocks."""
        is_out_of_reach = self._slots_out_of_reach > self._slots_with_data / 2
        return is_out_of_reach | (self._blocks_below_lowest_mcs > self._blocks / 2)

    def warn_if_unsettled(self, slots: Slots) -> None:
        is_reachable = ~self.in_outage()
        extra_losses = self._outer_loop.extra_losses(self._first_offset_db)[is_reachable].sum()
        blocks = self._blocks[is_reachable].sum()
        settling.check_outer_loop(slots, extra_bler=extra_losses / max(blocks, 1))

    def results(self) -> dict[str, np.ndarray]:
        blocks = np.where(self._blocks > 0, self._blocks, np.nan)
        return {
            "bler": self._blocks_lost / blocks,
            "mcs": self._mcs_sum / blocks,
            "outage": self.in_outage(),
        }
