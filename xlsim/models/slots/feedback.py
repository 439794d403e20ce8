"""What a base station learns from its users, to choose their MCS. All arrays are [B, U]."""

import numpy as np

from xlsim.chain.score import sinr
from xlsim.core import ops

_MEMORY = 0.9  # what is left of the earlier reports after a new one
_STEP_DB = 1.0  # by which a lost block raises the offset, as in Sionna's outer loop
_MOST_OFFSET_DB = 20.0


class RunningMean:
    """The mean of each user's reports, of which the latest count most."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.value = np.zeros(shape)
        self.count = np.zeros(shape)

    def after(self, report: np.ndarray, is_made: np.ndarray) -> np.ndarray:
        """The mean with one more report. It is a plain mean until there are enough of them."""
        weight = np.maximum(1 - _MEMORY, 1 / (self.count + 1))
        return np.where(is_made, self.value + weight * (report - self.value), self.value)

    def add(self, report: np.ndarray, is_made: np.ndarray) -> None:
        self.value = self.after(report, is_made)
        self.count = self.count + is_made

    def or_first(self, report: np.ndarray) -> np.ndarray:
        """The mean, or this report where there has been none."""
        return np.where(self.count > 0, self.value, report)


class Reports:
    """Corrects the SINR that a station plans on its own estimate, by what its users have measured.

    ZF on a poor estimate plans perfect nulls. So each user reports how much of its planned signal
    arrives, how much of the power that is sent to others leaks to it unplanned, and what it hears
    of other cells:

        sinr = signal_ratio * planned signal
               / (planned interference + leakage * others' power + cell_interference + noise)

    Each is a mean over earlier slots. A user measures what it has not yet reported on the reference
    signals of the slot itself.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._signal_ratio = RunningMean(shape)
        self._leakage = RunningMean(shape)
        self._cell_interference = RunningMean(shape)

    @property
    def cell_interference(self) -> np.ndarray:
        return self._cell_interference.value

    @property
    def leakage(self) -> np.ndarray:
        return np.maximum(self._leakage.value, 0)

    def predict(self, slot: dict[str, np.ndarray]) -> np.ndarray:
        """The SINR that the station expects in a slot."""
        signal = self._signal_ratio.or_first(_signal_ratio(slot)) * slot["planned_signal"]
        unplanned = self._leakage.or_first(_leakage(slot)) * _others_power(slot)
        interference = np.maximum(slot["planned_interference"] + unplanned, 0)
        interference += self._cell_interference.or_first(slot["cell_interference"])
        noise = ops.convert(slot["noise_power"])
        return ops.to_numpy(sinr(ops.convert(signal), ops.convert(interference), noise, "float64"))

    def update(self, slot: dict[str, np.ndarray]) -> None:
        """Take the reports on a slot. Users hear other cells even while they are not served."""
        is_served = slot["planned_signal"] > 0
        self._signal_ratio.add(_signal_ratio(slot), is_served)
        self._leakage.add(_leakage(slot), is_served & (_others_power(slot) > 0))
        self._cell_interference.add(slot["cell_interference"], np.ones_like(is_served))


def _others_power(slot: dict[str, np.ndarray]) -> np.ndarray:
    """What a user's cell sends to its other users. Mere rounding counts as nothing."""
    power = slot["tx_power"] - slot["power"]
    return np.where(power > 1e-6 * slot["tx_power"], power, 0)


def _signal_ratio(slot: dict[str, np.ndarray]) -> np.ndarray:
    return _ratio(slot["signal"], slot["planned_signal"])


def _leakage(slot: dict[str, np.ndarray]) -> np.ndarray:
    interference = slot["intra_interference"] + slot["inter_interference"]
    return _ratio(interference - slot["planned_interference"], _others_power(slot))


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


class OuterLoop:
    """An offset in dB that lost blocks raise and received ones lower.

    Its steps are in the ratio ``(1 - target) : target``, so it rests where the share of lost blocks
    is the target.
    """

    def __init__(self, shape: tuple[int, ...], bler_target: float) -> None:
        self.offset_db = np.zeros(shape)
        self._target = bler_target

    def feed_back(self, is_sent: np.ndarray, is_lost: np.ndarray) -> None:
        step_down = _STEP_DB * self._target / (1 - self._target)
        steps = np.select([is_lost, is_sent], [_STEP_DB, -step_down], 0)
        self.offset_db = (self.offset_db + steps).clip(-_MOST_OFFSET_DB, _MOST_OFFSET_DB)

    def extra_losses(self, earlier_offset_db: np.ndarray) -> np.ndarray:
        """The blocks lost beyond the target since the offset had an earlier value."""
        return (self.offset_db - earlier_offset_db) / _STEP_DB * (1 - self._target)
