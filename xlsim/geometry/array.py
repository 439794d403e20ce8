"""The uniform rectangular array."""

import dataclasses
import re
from typing import Annotated, Any

import numpy as np

from xlsim.core import checks
from xlsim.core.constructors import Settings
from xlsim.core.settings import Count, Number, Setting, Stated
from xlsim.core.units import SPEED_OF_LIGHT


class Spacing(Setting):
    """One length or a pair, each in metres or as a text such as "0.5 lambda"."""

    unit = "m"
    _length = Number("m", above=0)

    def read(self, value: Any) -> tuple[Any, ...]:
        pair = value if isinstance(value, list | tuple) else (value, value)
        return tuple(x if self.wavelengths(x) else self._length.read(x) for x in pair)

    def check(self, name: str, value: Any) -> Any:
        if np.ndim(value) == 1 and len(value) == 2:
            return tuple(self.check(name, x) for x in value)
        if self.wavelengths(value):
            return value
        metres = self._length.check(name, value)
        return Stated(metres) if isinstance(value, str | Stated) else metres

    @staticmethod
    def wavelengths(value: Any) -> float | None:
        """The number in "0.5 lambda", "0.5λ" or "lambda/2"; None for anything else."""
        number = r"(\d+\.?\d*|\.\d+)"
        form = rf"(?:{number} *\*? *)?(?:lambda|λ|wavelengths?)(?: */ *{number})?"
        if isinstance(value, str) and (found := re.fullmatch(form, value.strip().lower())):
            factor, divisor = (float(x or 1) for x in found.groups())
            return factor / divisor if divisor else None
        return None


@dataclasses.dataclass(frozen=True)
class URA(Settings):
    """A uniform rectangular array in the y-z plane, centred on the origin and facing +x.

    Element ``m + n * num_horizontal`` stands in column ``m`` and row ``n``, which ascend with y
    and z.

    Args:
        num_horizontal: Elements in a row.
        num_vertical: Elements in a column.
        carrier_frequency: In hertz.
        spacing: One value, or (horizontal, vertical): metres, or a text such as "0.7 lambda".
            Half a wavelength by default.
    """

    num_horizontal: Count = 50
    num_vertical: Count = 40
    carrier_frequency: Annotated[float, Number("Hz", above=0, usual=(1e6, 1e13))] = 2e9
    spacing: Annotated[Any, Spacing()] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.spacing, tuple):
            object.__setattr__(self, "spacing", tuple(map(self._metres, self.spacing)))
        elif self.spacing is not None:
            object.__setattr__(self, "spacing", self._metres(self.spacing))

    def _metres(self, spacing: Any) -> float:
        if count := Spacing.wavelengths(spacing):
            return count * self.wavelength
        count = spacing / self.wavelength
        may_be_a_count = 0.25 <= spacing <= 4 and count > 1.2
        if not isinstance(spacing, Stated) and (may_be_a_count or not 0.02 < count < 10):
            checks.doubt(
                f"spacing is {spacing:g} m, which is {count:.3g} wavelengths; write the unit "
                f"that you mean, as in '{spacing:g} lambda' or '{spacing:g} m'"
            )
        return float(spacing)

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
