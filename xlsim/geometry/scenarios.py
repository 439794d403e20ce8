"""The scenarios of 3GPP TR 38.901 V19.1.0: their layouts, and where their models hold."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xlsim.geometry.base import AntennaArray

FACTORY_HEIGHT = 10.0  # in metres, table 7.8-7

_ROUNDING = 1e-6  # in metres: a user this far beyond a limit still counts as on it


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScenarioLayout:
    """Lengths in metres, from tables 7.2-1, 7.2-2, 7.4.1-1 and 7.8-7.

    Attributes:
        user_height: On the ground floor.
        min_distance: Over the ground, at which users are dropped from an array.
        size: The distance between sites, or the length and width of a hall.
        array_heights, user_heights, distances: The least and the most for which the path loss
            holds. A distance is over the ground outdoors, and direct in a hall.
    """

    user_height: float
    min_distance: float
    size: tuple[float, ...]
    array_heights: tuple[float, float]
    user_heights: tuple[float, float]
    distances: tuple[float, float]

    @property
    def is_hall(self) -> bool:
        return len(self.size) == 2


_MICRO = ScenarioLayout(
    user_height=1.5,
    min_distance=10.0,
    size=(200.0,),
    array_heights=(10, 10),
    user_heights=(1.5, 22.5),
    distances=(10, 5000),
)
_MACRO = dataclasses.replace(_MICRO, min_distance=35.0, size=(500.0,), array_heights=(25, 25))
_OFFICE = ScenarioLayout(
    user_height=1.0,
    min_distance=0.0,
    size=(120.0, 50.0),
    array_heights=(1, 3),
    user_heights=(0.5, 3),
    distances=(1, 150),
)
_SMALL_FACTORY = ScenarioLayout(
    user_height=1.5,
    min_distance=1.0,
    size=(120.0, 60.0),
    array_heights=(1, 25),
    user_heights=(0.5, 25),
    distances=(1, 600),
)
_LARGE_FACTORY = dataclasses.replace(_SMALL_FACTORY, size=(300.0, 150.0))
LAYOUTS = {
    "umi": _MICRO,
    "uma": _MACRO,
    "inh": _OFFICE,
    "inh_mixed": _OFFICE,
    "inf": _LARGE_FACTORY,
    "inf_sl": _SMALL_FACTORY,
    "inf_dl": _LARGE_FACTORY,
    "inf_sh": _LARGE_FACTORY,
    "inf_dh": _SMALL_FACTORY,
    "inf_hh": _LARGE_FACTORY,
}


class Clutter(NamedTuple):
    """The machines and shelves of a factory, from table 7.8-7. Lengths are in metres."""

    density: float  # the share of the floor that they cover
    size: float
    height: float
    is_below_mast: bool


CLUTTERS = {
    "inf_sl": Clutter(density=0.2, size=10, height=2, is_below_mast=False),
    "inf_dl": Clutter(density=0.6, size=2, height=6, is_below_mast=False),
    "inf_sh": Clutter(density=0.2, size=10, height=2, is_below_mast=True),
    "inf_dh": Clutter(density=0.6, size=2, height=6, is_below_mast=True),
}


def family(scenario: str) -> str:
    """Of "umi", "uma", "inh" and "inf", the one whose fast fading a scenario has."""
    return scenario.partition("_")[0]


def full_name(scenario: str) -> str:
    """The name of a scenario, with "inf" spelt out."""
    return "inf_sh" if scenario == "inf" else scenario


def oddities(
    scenario: str, array: AntennaArray, positions: np.ndarray, indoor_share: float
) -> Iterator[str]:
    """Warnings about ``positions`` [B, U, 3] that do not fit a scenario.

    No text names a position, so that Python shows each only once.
    """
    yield from _beyond_limits(scenario, array, positions)
    if not LAYOUTS[scenario].is_hall:
        yield from _misfit_of_floors(LAYOUTS[scenario], positions, indoor_share)


def _beyond_limits(scenario: str, array: AntennaArray, positions: np.ndarray) -> Iterator[str]:
    layout = LAYOUTS[scenario]
    legs = positions - array.position
    distances = np.linalg.norm(legs if layout.is_hall else legs[..., :2], axis=-1)
    from_array = "from the array" if layout.is_hall else "from the array over the ground"
    for values, (low, high), where in (
        (positions[..., 2], layout.user_heights, "above the ground, which is z = 0"),
        (distances, layout.distances, from_array),
    ):
        if values.min() < low - _ROUNDING or values.max() > high + _ROUNDING:
            yield (
                f"TR 38.901's {scenario} holds for users {low:g} to {high:g} m {where}; some are "
                "not, so their channels are extrapolated"
            )


def _misfit_of_floors(layout: ScenarioLayout, positions: np.ndarray, share: float) -> Iterator[str]:
    """Signs that the users were dropped with a greater indoor ``share`` than the channel has."""
    # This loads the back end, and configs read LAYOUTS without one.
    from xlsim.geometry.buildings import FLOOR_HEIGHT, is_upstairs, num_indoors

    cure = "give the channel the same share indoor as the users"
    if share == 0:
        floors = (positions[..., 2] - layout.user_height) / FLOOR_HEIGHT
        if ((floors > 0) & (floors == floors.round())).any():
            yield (
                "some users stand at the heights of upper floors, but are outdoors to the "
                f"channel; {cure}"
            )
    elif is_upstairs(positions).sum(axis=1).max() > num_indoors(share, positions.shape[1]):
        yield (
            f"more than the share indoor={share:g} of the users stand {FLOOR_HEIGHT:g} m or more "
            f"above the ground, and all of those are indoors to the channel; {cure}"
        )
