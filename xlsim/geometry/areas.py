"""Users that are uniform over a sector or a hall, as in the evaluations of 3GPP TR 38.901."""

import math
from typing import Annotated, Any

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Choice, Count, Length, Number, Seed, Share
from xlsim.core.traits import Traits
from xlsim.geometry.base import ZEROS, Position, checked_array
from xlsim.geometry.scenarios import FLOOR_HEIGHT, LAYOUTS, indoors
from xlsim.geometry.users import Users

_TRIES = 40  # each is too near with a chance below 0.41, so all are with one below 1e-15


def _first_far_enough(x: Tensor, y: Tensor, is_far: Tensor) -> tuple[Tensor, Tensor]:
    """[B, U] of tries [B, U, tries]."""
    is_taken = ops.arange(_TRIES) == ops.argmin(ops.cast(~is_far, "int32"), -1)[..., None]
    return ops.sum(ops.keep(x, is_taken), -1), ops.sum(ops.keep(y, is_taken), -1)


class SectorUsers(Users):
    """Users that are uniform over the hexagon that a sector of a three-sector site serves.

    The array stands at a corner and faces the opposite one, ``2 site_distance / 3`` away.

    Args:
        num_users: Users in a drop.
        scenario: "umi" or "uma", for the two distances that are None.
        array: Gives the site and the bearing; None is the origin and +x. With a list, the users
            go to the sectors in turn, and a user's cluster is its sector.
        site_distance: Between neighbouring sites: 200 m in UMi, and 500 m in UMa.
        min_distance: From the site, over the ground: 10 m in UMi, and 35 m in UMa.
        indoor: The share that is indoors, on any floor of a building with 4 to 8. The standard's
            is 0.8. Give ``TR38901Channel`` the same. All others are 1.5 m above the ground.
        seed: Drop ``i`` depends on this and on ``i`` alone.
    """

    traits = Traits(rows_independent=True)

    def __init__(
        self,
        num_users: Count = 20,
        scenario: Annotated[str, Choice("umi", "uma")] = "umi",
        array: Any = None,
        site_distance: Length | None = None,
        min_distance: Annotated[float | None, Number("m", at_least=0)] = None,
        indoor: Share = 0.0,
        seed: Seed = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(num_users, seed, **kwargs)
        self.scenario, self.array, self.indoor = scenario, array, indoor
        self.site_distance, self.min_distance = site_distance, min_distance
        arrays = array if isinstance(array, list | tuple) else [] if array is None else [array]
        poses = [(*checked_array(x).position[:2], x.orientation[0]) for x in arrays]
        self._poses = np.array(poses or [ZEROS])
        self._side = (site_distance or LAYOUTS[scenario].size[0]) / 3
        self._least = LAYOUTS[scenario].min_distance if min_distance is None else min_distance
        if self._least > self._side:
            raise ValueError(
                f"min_distance must be at most a third of site_distance, {self._side:g} m, "
                f"got {self._least:g} m"
            )

    def place(self, draws: Draws) -> tuple[Tensor, np.ndarray]:
        users, tries = (self.num_users,), (self.num_users, _TRIES)
        # A hexagon is three rhombi, each spanned by two of its radii.
        third = 2 * math.pi / 3
        turn = third * ops.floor(draws.uniform("rhombus", tries, 0, 3))
        a, b = (draws.uniform(name, tries, 0, self._side) for name in ("first", "second"))
        x = self._side + a * ops.cos(turn) + b * ops.cos(turn + third)
        y = a * ops.sin(turn) + b * ops.sin(turn + third)
        x, y = _first_far_enough(x, y, x * x + y * y >= self._least**2)

        sectors = np.arange(self.num_users) % len(self._poses)
        east, north, bearing = map(ops.convert, self._poses[sectors].T)
        cos, sin = ops.cos(bearing * (math.pi / 180)), ops.sin(bearing * (math.pi / 180))
        floor = ops.floor(
            draws.uniform("floor", users) * ops.floor(draws.uniform("floors", users, 4, 9))
        )
        floor = ops.keep(floor, ops.convert(indoors(self.indoor, self.num_users)))
        height = LAYOUTS[self.scenario].user_height + FLOOR_HEIGHT * floor
        return ops.stack([east + cos * x - sin * y, north + sin * x + cos * y, height], -1), sectors


class HallUsers(Users):
    """Users that are uniform over the floor of an office or a factory.

    Args:
        num_users: Users in a drop.
        scenario: An indoor one of ``TR38901Channel``, for the settings that are None.
        array: One, or a list: users keep ``min_distance`` from each. None stands at the origin.
        length, width: Along x and y: 120 x 50 m in an office, and a factory's of table 7.8-7.
        height: Of the users: 1 m in an office, and 1.5 m in a factory.
        min_distance: Over the ground: none in an office, and 1 m in a factory.
        centre: Of the floor.
        seed: Drop ``i`` depends on this and on ``i`` alone.
    """

    traits = Traits(rows_independent=True)

    def __init__(
        self,
        num_users: Count = 20,
        scenario: Annotated[
            str, Choice("inh", "inh_mixed", "inf", "inf_sl", "inf_dl", "inf_sh", "inf_dh", "inf_hh")
        ] = "inh",
        array: Any = None,
        length: Length | None = None,
        width: Length | None = None,
        height: Length | None = None,
        min_distance: Annotated[float | None, Number("m", at_least=0)] = None,
        centre: Position = ZEROS,
        seed: Seed = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(num_users, seed, **kwargs)
        self.scenario, self.array, self.centre = scenario, array, centre
        self.length, self.width, self.height = length, width, height
        self.min_distance, layout = min_distance, LAYOUTS[scenario]
        arrays = array if isinstance(array, list | tuple) else [] if array is None else [array]
        self._sites = np.unique([checked_array(x).position for x in arrays] or [ZEROS], axis=0)
        self._size = np.array([length or layout.size[0], width or layout.size[1]])
        self._least = layout.min_distance if min_distance is None else min_distance
        if self._least > (most := math.sqrt(0.4 * self._size.prod() / math.pi / len(self._sites))):
            raise ValueError(
                f"min_distance must be at most {most:.3g} m in this hall, got {self._least:g} m"
            )

    def place(self, draws: Draws) -> Tensor:
        x, y = (
            middle + draws.uniform(name, (self.num_users, _TRIES), -side / 2, side / 2)
            for name, middle, side in zip("xy", self.centre, self._size.tolist(), strict=False)
        )
        east, north = (ops.convert(self._sites[:, axis]) for axis in (0, 1))
        squares = (x[..., None] - east) ** 2 + (y[..., None] - north) ** 2
        x, y = _first_far_enough(x, y, ops.min(squares, -1) >= self._least**2)
        height = self.centre[2] + (self.height or LAYOUTS[self.scenario].user_height)
        return ops.stack([x, y, 0 * x + height], -1)
