"""The uniform rectangular array."""

import dataclasses
import re
from typing import Annotated, Any

import numpy as np

from xlsim.core import checks
from xlsim.core.settings import Count, Number, Setting, Stated
from xlsim.geometry.base import ZEROS, AntennaArray, Carrier, Orientation, Polarization, Position

_NUMBER = r"\d+\.?\d*|\.\d+"
_IN_WAVELENGTHS = re.compile(
    rf"(?:(?P<factor>{_NUMBER}) *\*? *)?(?:lambda|λ|wavelengths?)(?: */ *(?P<divisor>{_NUMBER}))?"
)


class Spacing(Setting):
    """One length or a pair, each in metres or as a text such as "0.5 lambda"."""

    unit = "m"
    _length = Number("m", above=0)

    def read(self, value: Any) -> tuple[Any, ...]:
        pair = value if isinstance(value, list | tuple) else (value, value)
        return tuple(one if self.wavelengths(one) else self._length.read(one) for one in pair)

    def check(self, name: str, value: Any) -> Any:
        if np.ndim(value) == 1 and len(value) == 2:
            return tuple(self.check(name, one) for one in value)
        if self.wavelengths(value):
            return value
        metres = self._length.check(name, value)
        has_unit = isinstance(value, str | Stated)
        return Stated(metres) if has_unit else metres

    @staticmethod
    def wavelengths(value: Any) -> float | None:
        """The number in "0.5 lambda", "0.5λ" or "lambda/2"; None for anything else."""
        match = isinstance(value, str) and _IN_WAVELENGTHS.fullmatch(value.strip().lower())
        if not match:
            return None
        factor, divisor = float(match["factor"] or 1), float(match["divisor"] or 1)
        return factor / divisor if divisor else None


def warn_of_odd_spacing(name: str, metres: float, wavelength: float, cure: str) -> None:
    """Warn of a spacing that was probably meant in wavelengths or in another unit."""
    wavelengths = metres / wavelength
    is_plausible = 0.02 < wavelengths < 10
    would_be_usual_in_wavelengths = 0.25 <= metres <= 4
    is_sparse = wavelengths > 1.2
    if not is_plausible or (would_be_usual_in_wavelengths and is_sparse):
        checks.warn(f"{name} is {metres:g} m, which is {wavelengths:.3g} wavelengths; {cure}")


@dataclasses.dataclass(frozen=True, repr=False)
class URA(AntennaArray):
    """A uniform rectangular array. In its own frame it lies in the y-z plane and faces +x.

    Element ``m + n * num_horizontal`` stands in column ``m`` and row ``n``, at

        y = (m - (num_horizontal - 1) / 2) spacing,    z = (n - (num_vertical - 1) / 2) spacing

    The elements of a second polarisation follow in the same order. The defaults are the array of
    the reference.

    Args:
        num_horizontal: Elements in a row.
        num_vertical: Elements in a column.
        carrier_frequency: In hertz.
        spacing: One value, or (horizontal, vertical): metres, or a text such as "0.7 lambda".
            Half a wavelength by default.
        position: Of the centre in the site, in metres.
        orientation: (bearing, downtilt, slant) in degrees, as in TR 38.901, clause 7.1.3.
        polarization: "V", "H", or two ports at each place: "VH" or "cross" (-45 and +45 degrees).
            None does not model it.

    Reference:
        L. N. Ribeiro, S. Schwarz and M. Haardt, "Low-Complexity Zero-Forcing Precoding for XL-MIMO
        Transmissions", EUSIPCO 2021, arXiv:2103.00971.

    Example:
        >>> import xlsim
        >>> array = xlsim.URA(32, 16, "28 GHz", polarization="cross")
        >>> array.num_elements, round(array.fraunhofer_distance, 2)
        (1024, 6.35)
    """

    num_horizontal: Count = 50
    num_vertical: Count = 40
    carrier_frequency: Carrier = 2e9
    spacing: Annotated[Any, Spacing()] = None
    _: dataclasses.KW_ONLY
    position: Position = ZEROS
    orientation: Orientation = ZEROS
    polarization: Polarization = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.spacing, tuple):
            object.__setattr__(self, "spacing", tuple(map(self._metres, self.spacing)))
        elif self.spacing is not None:
            object.__setattr__(self, "spacing", self._metres(self.spacing))

    def _metres(self, spacing: Any) -> float:
        if wavelengths := Spacing.wavelengths(spacing):
            return wavelengths * self.wavelength
        if not isinstance(spacing, Stated):
            cure = f"write the unit that you mean, as in '{spacing:g} lambda' or '{spacing:g} m'"
            warn_of_odd_spacing("spacing", spacing, self.wavelength, cure)
        return float(spacing)

    @property
    def num_places(self) -> int:
        return self.num_horizontal * self.num_vertical

    @property
    def element_area(self) -> float:
        horizontal, vertical = self.element_spacing
        return horizontal * vertical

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
    def places(self) -> np.ndarray:
        y, z = np.meshgrid(self.column_y, self.row_z)
        return np.stack([np.zeros(y.size), y.ravel(), z.ravel()], axis=-1)

    @property
    def fraunhofer_distance(self) -> float:
        """``2 D^2 / wavelength``, with D the diagonal between the centres of corner elements."""
        return float(2 * (np.ptp(self.column_y) ** 2 + np.ptp(self.row_z) ** 2) / self.wavelength)

    def _sionna_order(self) -> np.ndarray:
        grids = np.arange(self.num_elements).reshape(-1, self.num_vertical, self.num_horizontal)
        top_row_first = np.flip(grids, axis=1)
        return top_row_first.swapaxes(1, 2).ravel()


def require_rectangle(owner: str, array: Any) -> URA:
    """The array of a part that works on rows and columns."""
    if isinstance(array, AntennaArray) and not isinstance(array, URA):
        raise ValueError(
            f"{owner} works on rows and columns, so it needs a URA, got {array!r}; "
            "ZF, RZF, MRT and WMMSE serve any shape"
        )
    return checks.instance("array", array, URA)


def _centred(size: int) -> np.ndarray:
    """``size`` numbers that are 1 apart, around 0."""
    return np.arange(size) - (size - 1) / 2
