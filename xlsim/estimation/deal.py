"""Deal pilots to the users, when there are too few for each to have its own.

The cells line up in a random order, and so do the users within each cell. The pilots are then dealt
along this line like cards, starting again when they run out. So the users of a cell get different
pilots while they last, all pilots are used about equally often, and no user's or cell's number
matters. With a reuse factor, each group of cells has a line and a part of the pilots of its own.
"""

import keras
import numpy as np

from xlsim.core import checks, ops
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.estimation.attachment import Attachment
from xlsim.estimation.reuse import colours

_LARGEST_KEY = 2**31 - 1  # the users are sorted by keys of type int32


def deal(
    drops: Tensor, num_users: int, length: int, reuse: int, attachment: Attachment | None
) -> Tensor:
    """[B, U] int32: each user's pilot, from 0 to ``length - 1``.

    It depends on the numbers of the ``drops`` [B] and on no seed, so that all cells of a network
    agree on it in every slot.
    """
    draws = Draws(0, drops, "pilot deal ")
    lots = draws.uniform("users", (num_users,))
    if attachment is None:
        return _places_in_line(ops.cast(lots * _LARGEST_KEY, "int32")) % length

    # Some parts may have a pilot more than others, so the groups draw their parts.
    part_of_colour = ops.ranks(draws.uniform("parts", (reuse,)))
    part_of_cell = ops.take(part_of_colour, colours(attachment, reuse), 1)
    num_cells = len(attachment.arrays)
    cell_lots = ops.cast(part_of_cell, "float64") + draws.uniform("cells", (num_cells,))
    cell_place = ops.take_per_drop(ops.ranks(cell_lots), attachment.cell)
    keys_per_cell = _LARGEST_KEY // num_cells
    place = _places_in_line(cell_place * keys_per_cell + ops.cast(lots * keys_per_cell, "int32"))

    bounds = np.arange(reuse + 1) * length // reuse
    part = ops.take_per_drop(part_of_cell, attachment.cell)
    first_pilot = ops.take(ops.convert(bounds[:-1], "int32"), part, 0)
    num_pilots = ops.take(ops.convert(np.diff(bounds), "int32"), part, 0)
    pilots = first_pilot + place % num_pilots
    if num_cells > 1:
        _warn_of_crowded_cells(pilots, attachment, length, reuse)
    return pilots


def _places_in_line(keys: Tensor) -> Tensor:
    """[B, U]: like ``ops.ranks``, but without its U x U comparisons."""
    line = keras.ops.argsort(keys, axis=-1)
    return ops.convert(keras.ops.argsort(line, axis=-1), "int32")


def _warn_of_crowded_cells(pilots: Tensor, attachment: Attachment, length: int, reuse: int) -> None:
    """Warn if two users of a cell share a pilot. Compiled code knows only when some must."""
    if ops.can_read_values():
        pairs = np.sort(ops.to_numpy(attachment.cell * length + pilots), axis=-1)
        is_crowded = (np.diff(pairs, axis=-1) == 0).any()
    else:
        is_crowded = pilots.shape[1] > len(attachment.arrays) * np.ceil(length / reuse)
    if is_crowded:
        checks.warn(
            f"a cell has more users than its {length // reuse} pilots (length={length}, "
            f"reuse={reuse}), so some of them share one and cannot be told apart; raise length"
        )
