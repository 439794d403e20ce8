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

_DECIMALS = 6  # of a wavelength, to which the elements of one row or column agree


@dataclasses.dataclass(frozen=True)
class VisibilityRegions(Settings):
    """Lets each user see only a rectangle of the array, as where an obstacle hides the rest.

    ``h[u, m]`` is 0, on all paths, for the elements outside the rectangle of user u. That is placed
    uniformly within the array. The columns and rows of an ``Array`` are the different y and z that
    its offsets have.

    Args:
        width: Its share of the columns, rounded to at least one.
        height: Its share of the rows, likewise.
        seed: The regions of drop ``i`` depend on this and on ``i`` alone.

    Example:
        >>> import xlsim
        >>> regions = xlsim.VisibilityRegions(width=0.25, height=0.5)
        >>> channel = xlsim.NearFieldChannel(xlsim.URA(8, 4, 3e9), visibility=regions)
        >>> int((xlsim.to_numpy(channel([[[10, 0, 0]]])) != 0).sum())  # 2 columns of 2 rows
        4
    """

    width: Annotated[float, Number(above=0, at_most=1)] = 0.5
    height: Annotated[float, Number(above=0, at_most=1)] = 1.0
    seed: Seed = 1


def visible(
    regions: VisibilityRegions, array: AntennaArray, drops: Tensor, num_users: int
) -> Tensor:
    """[B, U, M] bool: the elements that each user sees."""
    draws = Draws(regions.seed, drops)

    def in_random_run(lines: str, share: float, coordinates: np.ndarray) -> Tensor:
        """Whether an element lies in a user's run of neighbouring rows, or columns."""
        rounded = np.round(coordinates / array.wavelength, _DECIMALS)
        distinct, line_of_place = np.unique(rounded, return_inverse=True)
        run_length = max(1, round(share * len(distinct)))
        num_starts = len(distinct) - run_length + 1
        start = ops.floor(draws.uniform(f"visible {lines}", (num_users, 1), 0, num_starts))
        line = ops.convert(np.tile(line_of_place, array.num_polarizations), "float64")
        from_start = line - start
        return (from_start >= 0) & (from_start < run_length)

    _, y, z = array.places.T
    return in_random_run("rows", regions.height, z) & in_random_run("columns", regions.width, y)
