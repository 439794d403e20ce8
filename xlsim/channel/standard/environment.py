"""Step 1 of TR 38.901, clause 7.5: the settings of a site, and the links whose rays are wanted."""

import dataclasses
from typing import NamedTuple

import numpy as np

from xlsim.channel.standard.draws import LinkDraws
from xlsim.channel.standard.tables import ScenarioTable, scenario_table
from xlsim.geometry.buildings import FLOOR_HEIGHT


class LinkEnds(NamedTuple):
    """The users of L links, which may be any of a batch of drops.

    Attributes:
        drops, users: [L]: the number of a link's drop, and that of its user in the drop.
        positions: [L, 3] in metres, as the site sees them.
        dropped_at: [L, 3]: the same before any wrap-around. All sites agree on these.
        is_indoor: [L] bool: whether an outer wall stands between the user and the site.
    """

    drops: np.ndarray
    users: np.ndarray
    positions: np.ndarray
    dropped_at: np.ndarray
    is_indoor: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "LinkEnds":
        return LinkEnds(*(field[rows] for field in self))

    @property
    def storeys(self) -> np.ndarray:
        """[L] integers: 0 outdoors, 1 on the ground floor of a building, and so on."""
        floors = (self.dropped_at[:, 2] // FLOOR_HEIGHT).astype(int)
        return np.where(self.is_indoor, 1 + floors, 0)


@dataclasses.dataclass(frozen=True)
class Buildings:
    """The settings that decide what surrounds a user, on which all sites must agree."""

    indoor: float
    wall_loss: str
    in_car: float
    car_windows: str
    is_consistent: bool
    seed: int


@dataclasses.dataclass(frozen=True)
class Environment:
    """All settings on which the rays of a site depend. Its sectors have the same.

    Attributes:
        mast: The position of the array, in metres.
        stream: Keeps the random numbers of this site apart from those of others with its seed.
    """

    scenario: str
    ghz: float
    mast: tuple[float, ...]
    los: bool | None
    fast_fading: bool
    buildings: Buildings
    seed: int
    stream: str

    @property
    def table(self) -> ScenarioTable:
        return scenario_table(self.scenario, self.ghz)

    @property
    def is_consistent(self) -> bool:
        return self.buildings.is_consistent

    @property
    def num_clusters(self) -> int:
        """C: the most that any link has."""
        return self.table.most_clusters if self.fast_fading else 0

    def draws(self, ends: LinkEnds, columns: np.ndarray | None = None) -> LinkDraws:
        """The site's random numbers for some links.

        Links on different storeys are not correlated, nor are those with different ``columns`` [L]
        of table 7.5-6 (clause 7.6.3.4).
        """
        layers = ends.storeys
        if columns is not None:
            layers = layers * len(self.table.num_clusters) + columns
        places = ends.positions[:, :2]
        return LinkDraws(
            self.seed, self.stream, ends.drops, ends.users, places, layers, self.is_consistent
        )
