"""Random numbers that depend only on a seed, a purpose and the number of the drop.

The generators of TensorFlow and PyTorch differ from each other, and what they give a drop depends
on the batch around it. So each number here is a hash of its coordinates: SplitMix64 (Steele, Lea
and Flood, 2014), in integer tensor operations that compile and that agree on every back end.
"""

import hashlib
import math
from typing import Any, NamedTuple

from xlsim.core import checks, ops
from xlsim.core.layer import Layer
from xlsim.core.ops import Tensor
from xlsim.core.traits import EVERY_CLAIM


def _signed(word: int) -> int:
    return word - (word >> 63 << 64)


_STEP = _signed(0x9E3779B97F4A7C15)


def split_mix(state: Tensor, index: Tensor) -> Tensor:
    """Output number ``index`` (from 0) of the generator that starts at ``state``; int64 words."""
    word = state + (index + 1) * _STEP
    word = ops.xor(word, ops.shift_right(word, 30)) * _signed(0xBF58476D1CE4E5B9)
    word = ops.xor(word, ops.shift_right(word, 27)) * _signed(0x94D049BB133111EB)
    return ops.xor(word, ops.shift_right(word, 31))


class Key(NamedTuple):
    """Where in a simulation a batch stands. Other places have other random numbers.

    It may stand for ``first_drop`` in the call of any part. A field that does not apply is None.

    Attributes:
        drop: [B] int64, or the number of the first drop, or None for a part's next drops.
        slot: One integer: the time slot.
        cell: [B] int64: the cell of each row.
        subband: One integer, or [B] int64.
    """

    drop: Any
    slot: Any = None
    cell: Any = None
    subband: Any = None

    def packed(self) -> Tensor:
        """One number for drop, cell and step. The step is the slot, or without one the sub-band."""
        step = self.subband if self.slot is None else self.slot
        number = ops.convert(self.drop, "int64")
        for field, stride in ((step, 2**32), (self.cell, 2**52)):
            if field is not None:
                number = number + stride * ops.convert(field, "int64")
        return number

    def start(self, seed: Tensor) -> Tensor:
        """[B] int64: the state at which the generator of each row starts."""
        state = split_mix(seed, self.packed())
        if self.slot is not None and self.subband is not None:
            state = split_mix(state, ops.convert(self.subband, "int64"))
        return state


class Draws:
    """The random numbers of some drops. Each ``purpose``, any text, has numbers of its own.

    Args:
        seed: Drop ``i`` depends on this, the purpose and ``i`` alone.
        drops: [B] int64: the numbers of the drops. Or a ``Key`` that holds them.
        stream: Goes before each purpose.
    """

    def __init__(self, seed: int, drops: Tensor, stream: str = "") -> None:
        key = drops if isinstance(drops, Key) else Key(drops)
        self.seed, self.stream = seed, stream
        self.drops = ops.convert(key.drop, "int64")
        self.key = key._replace(drop=self.drops)

    def uniform(self, purpose: str, shape: tuple[int, ...], low: Any = 0, high: Any = 1) -> Tensor:
        """[B, *shape] float64, uniform between ``low`` and ``high``."""
        digest = hashlib.sha256(f"{self.seed} {self.stream}{purpose}".encode()).digest()
        seed = ops.convert(int.from_bytes(digest[:8], "big", signed=True), "int64")
        words = split_mix(self.key.start(seed)[:, None], ops.arange(math.prod(shape), "int64"))
        unit = (ops.cast(ops.shift_right(words, 12), "float64") + 0.5) * 2.0**-52
        return low + (high - low) * ops.reshape(unit, (-1, *shape))

    def complex_normal(
        self, purpose: str, shape: tuple[int, ...], real_dtype: str = "float32"
    ) -> Tensor:
        """[B, *shape] circular Gaussian of unit variance, with parts of type ``real_dtype``."""
        power = -ops.log(ops.cast(self.uniform(f"{purpose} power", shape), real_dtype))
        direction = ops.phasor(self.uniform(f"{purpose} phase", shape), real_dtype)
        return ops.scale(direction, ops.root(power))

    def normal(self, purpose: str, shape: tuple[int, ...]) -> Tensor:
        """[B, *shape] float64, standard Gaussian."""
        return math.sqrt(2) * ops.real(self.complex_normal(purpose, shape, "float64"))


class Ahead(NamedTuple):
    """The drops that are ``offsets`` [B] beyond a counter's next. It leaves the count."""

    offsets: Tensor


class DropCounter(Layer):
    """Numbers the drops. The count is a variable, so a compiled function gets fresh ones."""

    traits = EVERY_CLAIM

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.next_drop = self.add_weight(
            name="next_drop", shape=(), dtype="int64", initializer="zeros", trainable=False
        )
        self.built = True

    def call(self, batch_size: Any, first_drop: Any = None) -> Tensor:
        """[B] int64: the next drops, or those from ``first_drop`` on, which leaves the count.

        A tensor [B] in its place numbers each drop itself.
        """
        if isinstance(first_drop, Ahead):
            return ops.convert(self.next_drop) + first_drop.offsets
        if first_drop is not None:
            return self.numbers(batch_size, first_drop)
        drops = self.numbers(batch_size, ops.convert(self.next_drop))
        self.next_drop.assign(drops[-1] + 1)
        return drops

    @staticmethod
    def numbers(batch_size: Any, first_drop: Any) -> Tensor:
        """[B] int64: the drops from a given one on."""
        if not ops.is_tensor(first_drop):
            first_drop = checks.integer("first_drop", first_drop, at_least=0)
        elif len(first_drop.shape) == 1:
            return ops.convert(first_drop, "int64")
        if not ops.is_tensor(batch_size):
            batch_size = checks.integer("batch_size", batch_size)
        return ops.convert(first_drop, "int64") + ops.arange(batch_size, "int64")
