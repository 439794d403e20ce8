"""What a slot carries to each user: Shannon's rate, or the blocks of an MCS that get through."""

from typing import Any

import numpy as np

from xlsim.core import ops
from xlsim.core.randomness import Draws

_STEP_DB, _MOST_DB = 1.0, 20.0  # of the outer loop, as in Sionna's


class Shannon:
    """The rate of the true SINR, as with an ideal code and ideal retransmissions."""

    def __call__(self, slot: int, sent: dict[str, np.ndarray], outside: np.ndarray) -> np.ndarray:
        """[B, U] in bit/s/Hz, for a slot that expected the interference ``outside``."""
        return sent["rate"]

    def results(self) -> dict[str, np.ndarray]:
        return {}


class OuterLoop(Shannon):
    """Each user gets the MCS for its planned SINR, less an offset that its lost blocks raise.

    A lost block stays in its queue and is sent again, without combining.
    """

    def __init__(self, adaptation: Any, draws: Draws, users: int) -> None:
        self._adaptation, self._draws = adaptation, draws
        self.offset_db, self._sent, self._lost = np.zeros((3, draws.drops.shape[0], users))

    def __call__(self, slot: int, sent: dict[str, np.ndarray], outside: np.ndarray) -> np.ndarray:
        expected = sent["planned_interference"] + outside + sent["noise_power"]
        planned = (
            sent["planned_signal"] / np.maximum(expected, 1e-200) / 10 ** (self.offset_db / 10)
        )
        _, bler, rate = self._adaptation.outcome(planned, sent["sinr"])
        uniform = ops.to_numpy(self._draws.uniform(f"block {slot}", planned.shape[1:]))
        is_sent = sent["time_share"] > 0
        self.feed_back(is_sent, is_sent & (uniform < bler))
        return sent["time_share"] * rate * (uniform >= bler)

    def feed_back(self, is_sent: np.ndarray, is_lost: np.ndarray) -> None:
        """The offset rests where the share of lost blocks is the target."""
        target = self._adaptation.bler_target
        steps = _STEP_DB * (is_lost - (is_sent & ~is_lost) * target / (1 - target))
        self.offset_db = (self.offset_db + steps).clip(-_MOST_DB, _MOST_DB)
        self._sent += is_sent
        self._lost += is_lost

    def results(self) -> dict[str, np.ndarray]:
        return {"bler": self._lost / np.maximum(self._sent, 1)}
