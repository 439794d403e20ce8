"""The scenarios of 3GPP TR 38.901 V19.1.0: their layouts, and where their models hold."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from xlsim.geometry.base import AntennaArray

FLOOR_HEIGHT = 3.0


@dataclasses.dataclass(frozen=True)
class Layout:
    """Lengths in metres, from tables 7.2-1, 7.2-2, 7.4.1-1 and 7.8-7.

    Attributes:
        user_height: On the ground floor.
        min_distance: Over the ground, of a drop.
        size: The distance between sites, or the length and width of a hall.
        array_heights, user_heights, distances: Where the path loss holds. A distance is over the
            ground outdoors, and direct in a hall.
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


_OFFICE = Layout(1.0, 0.0, (120.0, 50.0), (1, 3), (0.5, 3), (1, 150))
_SMALL_FACTORY = Layout(1.5, 1.0, (120.0, 60.0), (1, 25), (0.5, 25), (1, 600))
_LARGE_FACTORY = dataclasses.replace(_SMALL_FACTORY, size=(300.0, 150.0))
LAYOUTS = {
    "umi": Layout(1.5, 10.0, (200.0,), (10, 10), (1.5, 22.5), (10, 5000)),
    "uma": Layout(1.5, 35.0, (500.0,), (25, 25), (1.5, 22.5), (10, 5000)),
    "inh": _OFFICE,
    "inh_mixed": _OFFICE,
    "inf": _LARGE_FACTORY,
    "inf_sl": _SMALL_FACTORY,
    "inf_dl": _LARGE_FACTORY,
    "inf_sh": _LARGE_FACTORY,
    "inf_dh": _SMALL_FACTORY,
    "inf_hh": _LARGE_FACTORY,
}


def indoors(share: float, num_users: int) -> np.ndarray:
    """[U] bool: a share of the users, spread evenly. Every drop, cell and part agrees on them."""
    return np.diff(np.floor(share * np.arange(num_users + 1) + 0.5)) > 0


def oddities(
    scenario: str, array: AntennaArray, positions: np.ndarray, indoor: np.ndarray
) -> Iterator[str]:
    """What is outside a scenario's range, of ``positions`` [B, U, 3]. Each text shows once."""
    layout, legs, heights = LAYOUTS[scenario], positions - array.position, positions[..., 2]
    distances = np.linalg.norm(legs if layout.is_hall else legs[..., :2], axis=-1)
    from_array = "from the array" if layout.is_hall else "from the array over the ground"
    for values, (low, high), what in (
        (heights, layout.user_heights, "above the ground, which is z = 0"),
        (distances, layout.distances, from_array),
    ):
        if values.min() < low - 1e-6 or values.max() > high + 1e-6:
            yield (
                f"TR 38.901's {scenario} holds for users {low:g} to {high:g} m {what}; some are "
                "not, so their channels are extrapolated"
            )
    floors = (heights[:, ~indoor] - layout.user_height) / FLOOR_HEIGHT
    if not layout.is_hall and ((floors > 0) & (floors == floors.round())).any():
        yield (
            "some users stand at the heights of upper floors, but are outdoors to the channel; "
            "give the channel the same share indoor as the users"
        )
