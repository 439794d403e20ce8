"""Work through a batch a few drops at a time.

XLA asks for all its scratch memory anew at each call. Above some 32 MB that comes fresh from the
system, and the first touch of each page then takes longer than the arithmetic on it.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor

_PIECE_ENTRIES = 500_000  # of h
# Of the arguments that may have the drops first.
_RANKS = {"positions": 3, "groups": 2, "powers": 2, "weights": 2, "tx_power": 1, "noise_power": 1}


def in_pieces(
    score: Callable[..., dict[str, Tensor]], num_elements: int, **arguments: Any
) -> dict[str, Tensor]:
    """``score(**arguments)`` for those of a ``Downlink``, in equal pieces if the batch has any."""
    given = {k: ops.convert(x) for k, x in arguments.items() if k in _RANKS and x is not None}
    batched = {name: x for name, x in given.items() if len(x.shape) == _RANKS[name]}
    if "positions" not in batched or len({x.shape[0] for x in batched.values()}) > 1:
        return score(**arguments)  # which explains what is wrong
    drops, users, _ = batched["positions"].shape
    most = max(1, _PIECE_ENTRIES // ((users or 1) * num_elements))
    sizes = [size for size in range(most, most // 4, -1) if drops and drops % size == 0]
    if not sizes or drops < 2 * most:
        return score(**arguments)
    pieces = {k: ops.reshape(x, (-1, sizes[0], *x.shape[1:])) for k, x in batched.items()}
    if arguments["first_drop"] is not None:
        starts = ops.convert(np.arange(0, drops, sizes[0]), "int64")
        pieces["first_drop"] = ops.convert(arguments["first_drop"], "int64") + starts
    return ops.each_piece(functools.partial(score, **arguments), pieces)
