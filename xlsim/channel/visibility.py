"""Visibility regions: each user sees only a part of the array."""

import dataclasses
from typing import Annotated

from xlsim.core import ops
from xlsim.core.constructors import Settings
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Number, Seed
from xlsim.geometry.array import URA


@dataclasses.dataclass(frozen=True)
class VisibilityRegions(Settings):
    """A rectangle of elements for each user, placed uniformly within the array.

    Args:
        width: Its share of the columns, rounded to at least one.
        height: Its share of the rows, likewise.
        seed: The regions of drop ``i`` depend on this and on ``i`` alone.
    """

    width: Annotated[float, Number(above=0, at_most=1)] = 0.5
    height: Annotated[float, Number(above=0, at_most=1)] = 1.0
    seed: Seed = 1


def visible(regions: VisibilityRegions, array: URA, drops: Tensor, num_users: int) -> Tensor:
    """[B, U, M] bool: the elements that each user sees."""

    def stretch(name: str, share: float, size: int) -> Tensor:
        seen = max(1, round(share * size))
        draws = Draws(regions.seed, drops)
        first = ops.floor(draws.uniform(f"visible {name}", (num_users, 1), 0, size - seen + 1))
        offset = ops.arange(size, "float64") - first
        return (offset >= 0) & (offset < seen)

    rows = stretch("rows", regions.height, array.num_vertical)
    columns = stretch("columns", regions.width, array.num_horizontal)
    return ops.reshape(rows[..., None] & columns[..., None, :], (-1, num_users, array.num_elements))
