"""Work through a batch a few drops at a time.

A large batch falls out of the cache. Worse, scratch memory above some 32 MB comes fresh from the
system at each call, and the first touch of each page takes longer than the arithmetic on it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Ahead, DropCounter

# Entries of h in a piece. Without XLA each step has a cost of its own, which more drops share.
COMPILED_ENTRIES, EAGER_ENTRIES = 250_000, 2_400_000

# Of the arguments that may have the drops first.
_RANKS = {"positions": 3, "h": 3, "groups": 2, "powers": 2, "weights": 2}
_RANKS |= {"tx_power": 1, "noise_power": 1, "first_drop": 1}

Results = dict[str, Tensor]


def even_count(total: int, wanted: float) -> int:
    """A number of pieces near ``wanted``, for which ``cut`` has to fill the least."""
    if (nearest := min(total, round(wanted))) < 2:
        return nearest
    near = range(math.ceil(0.75 * nearest), min(total, math.floor(1.5 * nearest)) + 1)
    return min(near, key=lambda count: (-total % count, abs(count - nearest)))


def cut(total: int, count: int) -> np.ndarray:
    """[pieces, size]: the numbers below ``total``. The last piece is filled with the last one."""
    size = math.ceil(total / count)
    return np.arange(math.ceil(total / size) * size).clip(max=total - 1).reshape(-1, size)


class Batch:
    """The arguments of a call to a ``Downlink``.

    Attributes:
        drops: Their number; 0 if that is not known, or the arguments do not agree on it.
        entries: Of all their channels.
    """

    def __init__(self, arguments: dict[str, Any], num_elements: int | None) -> None:
        self.arguments, self.drops, self.entries = arguments, 0, 0
        given = {k: x for k, x in arguments.items() if k in _RANKS and x is not None}
        if isinstance(given.get("first_drop"), Ahead):
            given["first_drop"] = given["first_drop"].offsets
        self._batched = {
            k: x for k, x in given.items() if len(getattr(x, "shape", ())) == _RANKS[k]
        }
        main = self._batched.get("h", self._batched.get("positions"))
        is_plain = not any(isinstance(x, list | tuple) for x in given.values())
        agree = len({x.shape[0] for x in self._batched.values()}) == 1
        if main is not None and is_plain and agree and None not in tuple(main.shape):
            width = main.shape[2] if "h" in self._batched else num_elements or 0
            self.drops, self.entries = main.shape[0], main.shape[0] * main.shape[1] * width

    def count(self, entries: int) -> int:
        """How many pieces of about so many entries it makes."""
        return (
            1
            if ops.is_recording_gradients() and not ops.is_eager()
            else even_count(self.drops, self.entries / entries)
        )

    def run(
        self,
        score: Callable[..., Results],
        count: int,
        counters: Sequence[DropCounter],
        each: Callable[..., Results] = ops.each_piece,
    ) -> Results:
        """``score(**arguments)`` in so many pieces."""
        if count < 2:
            return score(**self.arguments)
        rows, first = cut(self.drops, count), self.arguments.get("first_drop")
        batched = {name: ops.convert(x) for name, x in self._batched.items()}
        if "first_drop" not in batched:
            batched["first_drop"] = DropCounter.numbers(self.drops, 0 if first is None else first)

        def piece(rows: Tensor) -> Results:
            own = {name: ops.take(x, rows, 0) for name, x in batched.items()}
            if first is None or isinstance(first, Ahead):
                own["first_drop"] = Ahead(own["first_drop"]) if counters else None
            return score(**self.arguments | own)

        found = each(piece, ops.convert(rows, "int32"))
        for counter in counters if first is None else ():
            counter(self.drops)
        return found if rows.size == self.drops else {k: x[: self.drops] for k, x in found.items()}


def over_drops(function: Callable[[Tensor], Tensor], h: Tensor) -> Tensor:
    """``function(h)``, which XLA computes in pieces."""
    batch = Batch({"h": h}, None)
    count = batch.count(COMPILED_ENTRIES) * (ops.is_compiling() and ops.is_on_cpu())
    return batch.run(lambda h, **_: {"": function(h)}, count * (count > 2), ())[""]
