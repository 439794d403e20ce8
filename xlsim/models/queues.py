"""The users' queues at the base stations, in NumPy."""

from collections import deque

import numpy as np
from scipy import stats

from xlsim.core import ops
from xlsim.core.randomness import Draws
from xlsim.models.slots import FileTraffic

_BLOCK = 64  # slots whose arrivals are drawn at once
_NEVER = 1e-12  # the chance of more files than there is room for


class FullBuffers:
    """Every user always has more to receive. Amounts [B, U] are in bit/s/Hz for one slot."""

    def waiting(self, slot: int) -> np.ndarray | float:
        """What each user has to receive at the start of a slot."""
        return np.inf

    def deliver(self, slot: int, amounts: np.ndarray) -> np.ndarray:
        """Take what a slot can carry out of the queues, and return how much there was."""
        return amounts

    def results(self) -> dict[str, np.ndarray]:
        return {}


class FileQueues(FullBuffers):
    """Files that wait in the order of their arrival. They arrive at the start of a slot."""

    def __init__(
        self,
        traffic: FileTraffic,
        draws: Draws,
        users: int,
        slots: int,
        duration: float,
        bandwidth: float,
    ) -> None:
        self._draws, self._duration, self._unit = draws, duration, duration * bandwidth
        self._bits, self._mean = 8 * traffic.file_size, traffic.arrival_rate * duration
        shape = (draws.drops.shape[0], users)
        self._arrived, self._done = np.zeros((2, *shape), int)
        self._queued, self._delivered = np.zeros((2, *shape))
        self._starts = {index: deque[int]() for index in np.ndindex(shape)}
        room = int(stats.poisson.isf(_NEVER, self._mean * slots)) + 1
        self._delays = np.full((*shape, room), np.nan)

    def waiting(self, slot: int) -> np.ndarray:
        if slot % _BLOCK == 0:
            shape = (self._arrived.shape[1], _BLOCK)
            uniform = ops.to_numpy(self._draws.uniform(f"arrivals from slot {slot}", shape))
            counts = np.arange(stats.poisson.isf(_NEVER, self._mean) + 1)
            self._block = np.searchsorted(stats.poisson.cdf(counts, self._mean), uniform)
        new = self._block[..., slot % _BLOCK]
        for index in zip(*new.nonzero(), strict=True):
            self._starts[index].extend([slot] * new[index])
        self._arrived += new
        self._queued += new * self._bits
        return self._queued / self._unit

    def deliver(self, slot: int, amounts: np.ndarray) -> np.ndarray:
        bits = np.minimum(amounts * self._unit, self._queued)
        self._queued -= bits
        self._delivered += bits
        done = self._arrived - np.ceil(self._queued / self._bits - 1e-9).astype(int)
        for index in zip(*(done > self._done).nonzero(), strict=True):
            for number in range(self._done[index], done[index]):
                self._delays[index][number] = (
                    slot + 1 - self._starts[index].popleft()
                ) * self._duration
        self._done = done
        return bits / self._unit

    def results(self) -> dict[str, np.ndarray]:
        return {
            "arrived": self._arrived * self._bits,
            "delivered": self._delivered,
            "queued": self._queued,
            "file_delay": self._delays,
        }
