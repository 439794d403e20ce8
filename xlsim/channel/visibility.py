"""Visibility regions: each user sees only a part of the array."""

import dataclasses
from typing import Annotated

import numpy as np

from xlsim.core import ops
from xlsim.core.constructors import Settings
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Number, Seed
from xlsim.geometry.base import AntennaArray


@dataclasses.dataclass(frozen=True)
class VisibilityRegions(Settings):
    """A rectangle of elements for each user, placed uniformly within the array.

    The columns and rows of an ``Array`` are the different y and z that its offsets have.

    Args:
        width: Its share of the columns, rounded to at least one.
        height: Its share of the rows, likewise.
        seed: The regions of drop ``i`` depend on this and on ``i`` alone.
    """

    width: Annotated[float, Number(above=0, at_most=1)] = 0.5
    height: Annotated[float, Number(above=0, at_most=1)] = 1.0
    seed: Seed = 1


def visible(regions: VisibilityRegions, array: AntennaArray, drops: Tensor, users: int) -> Tensor:
    """[B, U, M] bool: the elements that each user sees."""

    def stretch(name: str, share: float, coordinates: np.ndarray) -> Tensor:
        lines, index = np.unique(np.round(coordinates / array.wavelength, 6), return_inverse=True)
        seen, draws = max(1, round(share * len(lines))), Draws(regions.seed, drops)
        first = ops.floor(draws.uniform(f"visible {name}", (users, 1), 0, len(lines) - seen + 1))
        offset = ops.convert(np.tile(index, array.num_polarizations), "float64") - first
        return (offset >= 0) & (offset < seen)

    _, y, z = array.places.T
    return stretch("rows", regions.height, z) & stretch("columns", regions.width, y)
