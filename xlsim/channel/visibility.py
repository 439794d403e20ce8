"""Visibility regions: each user sees only a part of the array."""

import dataclasses

from xlsim.core import checks, ops
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Settings
from xlsim.geometry.array import URA


@dataclasses.dataclass(frozen=True)
class VisibilityRegions(Settings):
    """A rectangle of elements for each user, placed uniformly within the array.

    Args:
        width: Its share of the columns, rounded to at least one.
        height: Its share of the rows, likewise.
        seed: The regions of drop ``i`` depend on this and on ``i`` alone.
    """

    width: float = 0.5
    height: float = 1.0
    seed: int = 1

    def __post_init__(self) -> None:
        self._store(
            width=checks.number("width", self.width, above=0, at_most=1),
            height=checks.number("height", self.height, above=0, at_most=1),
            seed=checks.seed(self.seed),
        )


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
