"""Where the base stations of a network stand. This loads no back end."""

import dataclasses
import os
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np

from xlsim.core import checks
from xlsim.core.constructors import Settings, checked, parameters
from xlsim.core.settings import Flag, Integer, Length, Number, Setting, Stated
from xlsim.geometry.base import AntennaArray, checked_array
from xlsim.io.form import TableForm

Sectors = Annotated[int, Integer(1, 12)]


class Rows(Setting):
    """Rows of x, y and z, each perhaps with a bearing and then a downtilt."""

    _KINDS = (*[Number("m")] * 3, *[Number("deg", at_least=-360, at_most=360)] * 2)

    def read(self, value: Any) -> Any:
        rows = value.tolist() if isinstance(value, np.ndarray) else value
        is_table = isinstance(rows, list | tuple) and all(isinstance(x, list | tuple) for x in rows)
        if not (is_table and rows and all(3 <= len(row) <= 5 for row in rows)):
            raise ValueError(
                f"positions must list [x, y, z] or [x, y, z, bearing, downtilt], got {value!r:.80}"
            )
        return [[kind.read(x) for kind, x in zip(self._KINDS, row, strict=False)] for row in rows]

    def check(self, name: str, value: Any) -> Any:
        return tuple(
            tuple(Stated(k.check(name, x)) for k, x in zip(self._KINDS, row, strict=False))
            for row in self.read(value)
        )


@dataclasses.dataclass(frozen=True)
class Sites(Settings):
    """Sites from a list.

    Args:
        positions: A row for each: x, y and z in metres, and optionally the bearing and the downtilt
            in degrees. Angles that are left out are those of the array.
        sectors: Arrays at each site, evenly turned from that bearing.
    """

    positions: Annotated[Any, Rows()]
    sectors: Sectors = 1

    @classmethod
    def from_file(cls, file: str | os.PathLike[str], sectors: int = 1, **form: Any) -> Self:
        """Read the columns x, y, z, and optionally bearing and downtilt, of a table."""
        from xlsim.geometry.elements import read_sites  # it loads pandas

        return cls(
            read_sites(Path(file), TableForm(**checked(parameters(TableForm), form))), sectors
        )

    def arrays(self, array: AntennaArray) -> list[Any]:
        """A copy of an array for each sector, site by site."""
        return _sectors(array, self.positions, self.sectors)

    def wrap(self, array: AntennaArray) -> None:
        """The ``wrap`` of a ``Network``: none."""


@dataclasses.dataclass(frozen=True)
class HexagonalSites(Settings):
    """Rings of sites around an array's position. Its bearing points at a neighbour.

    Args:
        rings: 0, 1 and 2 give 1, 7 and 19 sites.
        site_distance: Between neighbours.
        sectors: Arrays at each site, evenly turned.
        wrap_around: Whether the sites repeat in all directions, so that none is at an edge.
    """

    rings: Annotated[int, Integer(0, 6)] = 1
    site_distance: Length = 200.0
    sectors: Sectors = 3
    wrap_around: Flag = True

    def arrays(self, array: AntennaArray) -> list[Any]:
        """A copy of an array for each sector, site by site from the centre outwards."""
        sixths = np.exp(1j * np.pi / 3 * np.arange(8))
        steps = [0j] + [
            ring * sixths[side] + step * sixths[side + 2]
            for ring in range(1, self.rings + 1)
            for side in range(6)
            for step in range(ring)
        ]
        places = self._in_site(array, np.array(steps)) + array.position
        return _sectors(array, places.tolist(), self.sectors)

    def wrap(self, array: AntennaArray) -> list[list[float]] | None:
        """The ``wrap`` of a ``Network``: the six shifts by which the whole grid repeats."""
        if not (self.wrap_around and self.rings):
            return None
        sixths = np.exp(1j * np.pi / 3 * np.arange(6))
        return self._in_site(array, (self.rings + 1 + self.rings * sixths[1]) * sixths).tolist()

    def _in_site(self, array: AntennaArray, steps: np.ndarray) -> np.ndarray:
        turn = np.exp(1j * np.radians(checked_array(array).orientation[0]))
        places = self.site_distance * turn * steps
        return np.stack([places.real, places.imag, 0 * places.real], axis=-1).round(9)


def _sectors(array: Any, rows: Any, count: int) -> list[Any]:
    poses = []
    for row in rows:
        bearing, *tilts = list(row[3:]) + list(checked_array(array).orientation[len(row) - 3 :])
        for sector in range(count):
            turned = bearing + 360 * sector / count
            angles = (turned - 360 * (turned > 360), *tilts)
            poses.append((tuple(row[:3]), tuple(map(Stated, angles))))
    if len(set(poses)) < len(poses):
        checks.warn("two arrays have one position and orientation; is a site listed twice?")
    return [array.changed(position=at, orientation=angles) for at, angles in poses]
