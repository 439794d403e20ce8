"""The random numbers of some links, in NumPy: independent ones, and fields over the ground.

The words are those of ``Draws``. They are computed here without the back end, whose small integer
operations would take longer than all the rest of a drop.
"""

import dataclasses
import hashlib
import math
from typing import Any

import numpy as np
from scipy import special

_WAVES = 64  # in a field
_LAYER_GAP = 1e4  # in correlation distances: how far apart in one field two layers are read


def split_mix_words(state: Any, index: Any) -> np.ndarray:
    """``randomness.split_mix`` for arrays of unsigned 64-bit words."""
    word = state + (index + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    word ^= word >> np.uint64(30)
    word *= np.uint64(0xBF58476D1CE4E5B9)
    word ^= word >> np.uint64(27)
    word *= np.uint64(0x94D049BB133111EB)
    word ^= word >> np.uint64(31)
    return word


@dataclasses.dataclass(frozen=True)
class LinkDraws:
    """The random numbers of L links. Each ``purpose`` has its own, and all results are [L, ...].

    A ``distance`` is that over which a number loses its correlation, in metres: one value, or [L].

    Attributes:
        seed, stream: As for ``Draws``.
        drops: [L] int64: the number of each link's drop.
        labels: [L] integers that tell the links of a drop apart.
        places: [L, 2]: where the fields are read, in metres.
        layers: [L] integers. Links in different layers, such as floors, are not correlated.
        is_consistent: Whether neighbours have like numbers, as clause 7.6.3.1 asks.
    """

    seed: int
    stream: str
    drops: np.ndarray
    labels: np.ndarray
    places: np.ndarray
    layers: np.ndarray
    is_consistent: bool

    def changed(self, **fields: Any) -> "LinkDraws":
        return dataclasses.replace(self, **fields)

    def uniform(self, purpose: str, distance: Any, *shape: int) -> np.ndarray:
        """Between 0 and 1, both excluded."""
        if self.is_consistent:
            return special.ndtr(self.field(purpose, distance, *shape)).clip(2**-53, 1 - 2**-53)
        return self._uniform(purpose, self.drops, self.labels, shape)

    def normal(self, purpose: str, distance: Any, *shape: int) -> np.ndarray:
        """Standard Gaussian."""
        if self.is_consistent:
            return self.field(purpose, distance, *shape)
        return special.ndtri(self._uniform(purpose, self.drops, self.labels, shape))

    def signs(self, purpose: str, distance: Any, *shape: int) -> np.ndarray:
        """1 or -1. Their field is smooth, since a rough one would flip them to and fro."""
        if self.is_consistent:
            return np.where(self.field(purpose, distance, *shape, is_smooth=True) < 0, -1, 1)
        return np.where(self.uniform(purpose, distance, *shape) < 0.5, -1, 1)

    def sort_keys(self, purpose: str, *shape: int) -> np.ndarray:
        """Uniform numbers to shuffle by. An order cannot change by degrees, so a layer has one."""
        labels = self.layers if self.is_consistent else self.labels
        return self._uniform(purpose, self.drops, labels, shape)

    def field(
        self, purpose: str, distance: Any, *shape: int, is_smooth: bool = False
    ) -> np.ndarray:
        """Standard Gaussian numbers with the correlation ``exp(-d / distance)`` at d metres.

        Each is a sum of N plane waves over the ground, with Gaussian weights ``a`` and ``b``:

            z(place) = sum of (a cos(k . place) + b sin(k . place)) / sqrt(N)

        So it is exactly Gaussian at any place, whichever other places are asked for. The wave
        vectors ``k`` are drawn from the spectrum of the correlation. If ``is_smooth``, that is
        ``exp(-(d / distance)^2)``.
        """
        count = math.prod(shape)
        places = self.places / np.reshape(distance, (-1, 1)) + _LAYER_GAP * self.layers[:, None]
        values = np.empty((len(places), count))
        for drop in np.unique(self.drops):
            of_drop = self._uniform(purpose, drop[None], np.zeros(1), (2 * _WAVES, 1 + count))[0]
            waves = _wave_vectors(of_drop[:_WAVES, 0], of_drop[_WAVES:, 0], is_smooth)
            weights = special.ndtri(of_drop[:, 1:])
            is_in_drop = self.drops == drop
            angles = places[is_in_drop] @ waves
            values[is_in_drop] = np.hstack([np.cos(angles), np.sin(angles)]) @ weights
        return values.reshape(len(places), *shape) / math.sqrt(_WAVES)

    def _uniform(
        self, purpose: str, drops: np.ndarray, labels: np.ndarray, shape: tuple[int, ...]
    ) -> np.ndarray:
        """``Draws(seed, [drop]).uniform(purpose, (U, *shape))[0, label]``, for each pair."""
        digest = hashlib.sha256(f"{self.seed} {self.stream}{purpose}".encode()).digest()
        start = split_mix_words(np.uint64(int.from_bytes(digest[:8])), drops.astype(np.uint64))
        count = np.uint64(math.prod(shape))
        index = count * labels.astype(np.uint64)[:, None] + np.arange(count, dtype=np.uint64)
        words = split_mix_words(start[:, None], index)
        top_bits = (words >> np.uint64(12)).view(np.int64)
        return ((top_bits + 0.5) * 2.0**-52).reshape(len(drops), *shape)


def _wave_vectors(for_length: np.ndarray, for_angle: np.ndarray, is_smooth: bool) -> np.ndarray:
    """[2, N] in radians per correlation distance, from two sets of N uniform numbers.

    The share of the spectrum beyond a length k is ``1 / sqrt(1 + k^2)`` for the exponential
    correlation, and ``exp(-k^2 / 4)`` for the smooth one. One wave falls into each N-th of it.
    """
    beyond = (np.arange(_WAVES) + for_length) / _WAVES
    length = 2 * np.sqrt(-np.log(beyond)) if is_smooth else np.sqrt(beyond**-2 - 1)
    angle = 2 * np.pi * for_angle
    return length * np.stack([np.cos(angle), np.sin(angle)])
