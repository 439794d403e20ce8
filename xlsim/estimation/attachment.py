"""Which cell each user has joined, for estimators that deal out pilots."""

from typing import NamedTuple

from xlsim.core.ops import Tensor
from xlsim.geometry.base import AntennaArray


class Attachment(NamedTuple):
    """The cells of a network, and their users.

    Attributes:
        cell: [B, U] int32: each user's cell.
        arrays: The array of each cell, with its pose.
        wrap: The shifts by which the network repeats, or None.
    """

    cell: Tensor
    arrays: tuple[AntennaArray, ...]
    wrap: list[list[float]] | None = None
