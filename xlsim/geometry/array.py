"""The uniform rectangular array."""

import dataclasses
from typing import Any

import numpy as np

from xlsim.core import checks
from xlsim.core.settings import Settings
from xlsim.core.units import SPEED_OF_LIGHT


@dataclasses.dataclass(frozen=True)
class URA(Settings):
    """A uniform rectangular array in the y-z plane, centred on the origin and facing +x.

    Element ``m + n * num_horizontal`` stands in column ``m`` and row ``n``, which ascend with y
    and z.

    Args:
        num_horizontal: Elements in a row.
        num_vertical: Elements in a column.
        carrier_frequency: In hertz.
        spacing: In metres: one value, or (horizontal, vertical). Half a wavelength by default.
    """

    num_horizontal: int = 50
    num_vertical: int = 40
    carrier_frequency: float = 2e9
    spacing: float | tuple[float, float] | None = None

    def __post_init__(self) -> None:
        self._store(
            num_horizontal=checks.integer("num_horizontal", self.num_horizontal),
            num_vertical=checks.integer("num_vertical", self.num_vertical),
            carrier_frequency=checks.number("carrier_frequency", self.carrier_frequency, above=0),
        )
        spacing: Any = self.spacing
        if np.ndim(spacing) == 1 and len(spacing) == 2:
            self._store(spacing=tuple(checks.number("spacing", x, above=0) for x in spacing))
        elif spacing is not None:
            self._store(spacing=checks.number("spacing", spacing, above=0))

    @property
    def wavelength(self) -> float:
        """In metres."""
        return SPEED_OF_LIGHT / self.carrier_frequency

    @property
    def num_elements(self) -> int:
        return self.num_horizontal * self.num_vertical

    @property
    def element_spacing(self) -> tuple[float, float]:
        """The (horizontal, vertical) spacing in metres, however it was given."""
        spacing = self.spacing or self.wavelength / 2
        return spacing if isinstance(spacing, tuple) else (spacing, spacing)

    @property
    def column_y(self) -> np.ndarray:
        """[num_horizontal]: the y coordinate of each column."""
        return _centred(self.num_horizontal) * self.element_spacing[0]

    @property
    def row_z(self) -> np.ndarray:
        """[num_vertical]: the z coordinate of each row."""
        return _centred(self.num_vertical) * self.element_spacing[1]

    @property
    def positions(self) -> np.ndarray:
        """[M, 3]: the coordinates of the elements in metres."""
        y, z = np.meshgrid(self.column_y, self.row_z)
        return np.stack([np.zeros(y.size), y.ravel(), z.ravel()], axis=-1)

    @property
    def fraunhofer_distance(self) -> float:
        """``2 D^2 / wavelength``, with D the diagonal between the centres of corner elements."""
        return float(2 * (np.ptp(self.column_y) ** 2 + np.ptp(self.row_z) ** 2) / self.wavelength)

    def to_sionna(self, x: Any, axis: int = -1) -> Any:
        """Reorder an axis of elements for ``PanelArray``: down each column, top row first."""
        return self._reorder(x, self._sionna_order(), axis)

    def from_sionna(self, x: Any, axis: int = -1) -> Any:
        """Undo ``to_sionna``."""
        return self._reorder(x, np.argsort(self._sionna_order()), axis)

    def _sionna_order(self) -> np.ndarray:
        return np.arange(self.num_elements).reshape(self.num_vertical, -1)[::-1].T.ravel()

    def _reorder(self, x: Any, order: np.ndarray, axis: int) -> Any:
        if isinstance(x, list | tuple):
            x = np.asarray(x)
        if x.shape[axis] != self.num_elements:
            raise ValueError(
                f"axis {axis} must hold the array's {self.num_elements} elements, "
                f"got shape {list(x.shape)}"
            )
        if isinstance(x, np.ndarray):
            return np.take(x, order, axis)
        from xlsim.core import ops  # only now, so that describing an array loads no back end

        return ops.take(ops.convert(x), order, axis)


def _centred(size: int) -> np.ndarray:
    return np.arange(size) - (size - 1) / 2
