"""The uniform rectangular array."""

import dataclasses
import math
import re
from typing import Annotated, Any

import numpy as np

from xlsim.core import checks
from xlsim.core.settings import Count, Integer, Number, Setting, Stated
from xlsim.geometry.base import (
    ZEROS,
    AntennaArray,
    Carrier,
    Orientation,
    Polarization,
    Position,
    is_tensor,
    warn_of_odd_spacing,
)
from xlsim.geometry.free import Array

_ROUNDING = 1e-9  # of a length, relative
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


class SubarraySize(Setting):
    """Two counts, (horizontal, vertical). A config may also write "1x4"."""

    def read(self, value: Any) -> Any:
        counts = re.split("[x\u00d7]", value.lower()) if isinstance(value, str) else value
        if not isinstance(counts, list | tuple):
            return value
        return tuple(Integer().read(count) for count in counts)

    def check(self, name: str, value: Any) -> tuple[int, ...]:
        if np.shape(value) != (2,):
            raise ValueError(
                f"{name} must be two counts of elements, (horizontal, vertical), such as (1, 4) "
                f"for a column of four, got {value!r:.80}"
            )
        return tuple(checks.integer(name, count) for count in value)


@dataclasses.dataclass(frozen=True, repr=False)
class URA(AntennaArray):
    """A uniform rectangular array. In its own frame it lies in the y-z plane and faces +x.

    Element ``m + n * num_horizontal`` stands in column ``m`` and row ``n``, at

        y = (m - (num_horizontal - 1) / 2) spacing,    z = (n - (num_vertical - 1) / 2) spacing

    The elements of a second polarisation follow in the same order. The defaults are the array of
    the reference.

    With ``subarray``, each block of H x V elements of one slant is wired to one port. ``h`` and
    ``num_elements`` then count ports, in the order above. A port's channel is the sum of its
    elements' channels with the weights of TR 38.901, equation 7.3-1, for the rows n = 0 ... V - 1:

        w[n] = exp(j 2 pi n spacing sin(subarray_tilt) / wavelength) / sqrt(H V)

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
        subarray: (H, V): the columns and the rows of the elements behind one port.
        subarray_tilt: The electrical tilt of each port, in degrees below the array's broadside.
            12 steers to a zenith angle of 102 degrees.
        subarray_spacing: From the centre of one sub-array to the next, written like ``spacing``.
            None leaves no gap between them.

    Reference:
        L. N. Ribeiro, S. Schwarz and M. Haardt, "Low-Complexity Zero-Forcing Precoding for XL-MIMO
        Transmissions", EUSIPCO 2021, arXiv:2103.00971.

    Example:
        >>> import xlsim
        >>> array = xlsim.URA(32, 16, "28 GHz", polarization="cross")
        >>> array.num_elements, round(array.fraunhofer_distance, 2)
        (1024, 6.35)
        >>> radio = xlsim.URA(8, 8, 4e9, polarization="cross", subarray=(1, 4), subarray_tilt=12)
        >>> radio.num_elements, radio.elements.num_elements
        (32, 128)
    """

    num_horizontal: Count = 50
    num_vertical: Count = 40
    carrier_frequency: Carrier = 2e9
    spacing: Annotated[Any, Spacing()] = None
    _: dataclasses.KW_ONLY
    position: Position = ZEROS
    orientation: Orientation = ZEROS
    polarization: Polarization = None
    subarray: Annotated[Any, SubarraySize()] = None
    subarray_tilt: Annotated[float, Number("deg", at_least=-90, at_most=90)] = 0.0
    subarray_spacing: Annotated[Any, Spacing()] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("spacing", "subarray_spacing"):
            given = getattr(self, name)
            if isinstance(given, tuple):
                object.__setattr__(self, name, tuple(self._metres(name, one) for one in given))
            elif given is not None:
                object.__setattr__(self, name, self._metres(name, given))
        self._check_subarrays()

    def _metres(self, name: str, spacing: Any) -> float:
        if wavelengths := Spacing.wavelengths(spacing):
            return wavelengths * self.wavelength
        if not isinstance(spacing, Stated):
            cure = f"write the unit that you mean, as in '{spacing:g} lambda' or '{spacing:g} m'"
            warn_of_odd_spacing(name, spacing, self.wavelength, cure)
        return float(spacing)

    def _check_subarrays(self) -> None:
        width, height = self._port_size
        if self.num_horizontal % width or self.num_vertical % height:
            raise ValueError(
                f"subarray is (horizontal, vertical), and must divide the array's "
                f"{self.num_horizontal} x {self.num_vertical} elements, got {width} x {height}"
            )
        if self.subarray_tilt and height == 1:
            checks.warn(
                f"subarray_tilt={self.subarray_tilt:g} has no effect without sub-arrays of several "
                "rows, such as subarray=(1, 4); orientation tilts the whole panel"
            )
        if self.subarray_spacing is None:
            return
        if self.elements_per_port == 1:
            raise ValueError("subarray_spacing needs a subarray; spacing sets that of the elements")
        num_ports = (self.num_columns, self.num_rows)
        for axis, name in enumerate(("horizontal", "vertical")):
            least = self._port_size[axis] * self.element_spacing[axis]
            if num_ports[axis] > 1 and self.port_spacing[axis] < least * (1 - _ROUNDING):
                raise ValueError(
                    f"subarray_spacing runs from centre to centre, so the {name} one must be at "
                    f"least {least:.4g} m, the size of a sub-array, got "
                    f"{self.port_spacing[axis]:.4g} m"
                )

    @property
    def num_columns(self) -> int:
        """Of ports. Without sub-arrays it is ``num_horizontal``."""
        return self.num_horizontal // self._port_size[0]

    @property
    def num_rows(self) -> int:
        """Of ports. Without sub-arrays it is ``num_vertical``."""
        return self.num_vertical // self._port_size[1]

    @property
    def num_places(self) -> int:
        return self.num_columns * self.num_rows

    @property
    def element_area(self) -> float:
        horizontal, vertical = self.element_spacing
        return horizontal * vertical

    @property
    def element_spacing(self) -> tuple[float, float]:
        """The (horizontal, vertical) spacing in metres, however it was given."""
        return _pair(self.spacing or self.wavelength / 2)

    @property
    def port_spacing(self) -> tuple[float, float]:
        """Likewise, between the centres of the ports."""
        if self.subarray_spacing is not None:
            return _pair(self.subarray_spacing)
        width, height = self._port_size
        horizontal, vertical = self.element_spacing
        return width * horizontal, height * vertical

    @property
    def column_y(self) -> np.ndarray:
        """[num_columns]: the y coordinate of each column."""
        return _centred(self.num_columns) * self.port_spacing[0]

    @property
    def row_z(self) -> np.ndarray:
        """[num_rows]: the z coordinate of each row."""
        return _centred(self.num_rows) * self.port_spacing[1]

    @property
    def places(self) -> np.ndarray:
        return _grid(self.column_y, self.row_z)

    @property
    def fraunhofer_distance(self) -> float:
        """``2 D^2 / wavelength``, with D the diagonal between the centres of corner elements."""
        y, z = self._element_lines()
        return float(2 * (np.ptp(y) ** 2 + np.ptp(z) ** 2) / self.wavelength)

    def _sionna_order(self) -> np.ndarray:
        grids = np.arange(self.num_elements).reshape(-1, self.num_rows, self.num_columns)
        top_row_first = np.flip(grids, axis=1)
        return top_row_first.swapaxes(1, 2).ravel()

    # Sub-arrays

    @property
    def elements_per_port(self) -> int:
        return math.prod(self._port_size)

    @property
    def elements(self) -> AntennaArray:
        if self.elements_per_port == 1:
            return self
        if self.subarray_spacing is None:
            return self.changed(subarray=None, subarray_tilt=0.0)
        return Array(
            _grid(*self._element_lines()),
            Stated(self.carrier_frequency),
            position=self.position,
            orientation=self.orientation,
            polarization=self.polarization,
            unit="m",
            area=self.element_area,
        )

    def to_ports(self, h: Any) -> Any:
        if self.elements_per_port == 1:
            return h
        return self._summed_by_port(h, self._row_weights())

    def port_means(self, values: Any) -> Any:
        """[..., M]: the mean over each port's elements of real ``values``, such as lengths."""
        return self._summed_by_port(values, np.full(self._port_size[1], 1 / self.elements_per_port))

    def subarray_factor(self, directions: np.ndarray) -> np.ndarray:
        """[...] complex: a port's answer to a plane wave, over that of an element at its centre.

        Args:
            directions: [..., 3]: unit vectors in the array's frame, away from the array.
        """
        # sum over the elements at p of w exp(j 2 pi e . p / wavelength), which splits into y and z
        y, z = self._within_port()
        wavenumber = 2 * np.pi / self.wavelength
        across = np.cos(wavenumber * directions[..., 1, None] * y).sum(axis=-1)  # y is symmetric
        up = np.exp(1j * wavenumber * directions[..., 2, None] * z) @ self._row_weights()
        return across * up

    @property
    def _port_size(self) -> tuple[int, int]:
        return self.subarray or (1, 1)

    def _row_weights(self) -> np.ndarray:
        """[V]: equation 7.3-1, in which ``cos(90 degrees + tilt) = -sin(tilt)``."""
        heights = np.arange(self._port_size[1]) * self.element_spacing[1]
        turns = heights * math.sin(math.radians(self.subarray_tilt)) / self.wavelength
        return np.exp(2j * np.pi * turns) / math.sqrt(self.elements_per_port)

    def _within_port(self) -> tuple[np.ndarray, np.ndarray]:
        """The y of a sub-array's columns and the z of its rows, from its centre."""
        width, height = self._port_size
        horizontal, vertical = self.element_spacing
        return _centred(width) * horizontal, _centred(height) * vertical

    def _element_lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The y of all columns of elements, and the z of all rows."""
        y, z = self._within_port()
        return np.add.outer(self.column_y, y).ravel(), np.add.outer(self.row_z, z).ravel()

    def _summed_by_port(self, values: Any, row_weights: np.ndarray) -> Any:
        """The weighted sum over each sub-array, along the last axis. A tensor stays a tensor."""
        width, height = self._port_size
        count = self.num_elements * self.elements_per_port
        if values.shape[-1] != count:
            raise ValueError(
                f"the last axis must hold the array's {count} elements, got {list(values.shape)}"
            )
        blocks = (-1, height, self.num_columns, width)
        weights = row_weights[:, None, None]
        if not is_tensor(values):
            summed = np.sum(values.reshape(blocks) * weights, axis=(1, 3))
            return summed.reshape(*values.shape[:-1], self.num_elements)
        from xlsim.core import ops  # here, so that describing an array loads no back end

        if np.iscomplexobj(weights) and "complex" not in ops.dtype(values):
            raise ValueError(f"channels must be complex, got {ops.dtype(values)}")
        weighted = ops.reshape(values, blocks) * ops.convert(weights, ops.dtype(values))
        return ops.reshape(ops.sum(weighted, (1, 3)), (*ops.shape(values)[:-1], self.num_elements))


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


def _pair(spacing: Any) -> tuple[float, float]:
    return spacing if isinstance(spacing, tuple) else (spacing, spacing)


def _grid(column_y: np.ndarray, row_z: np.ndarray) -> np.ndarray:
    """[rows * columns, 3]: the points of a grid in the y-z plane, row by row."""
    y, z = np.meshgrid(column_y, row_z)
    return np.stack([np.zeros(y.size), y.ravel(), z.ravel()], axis=-1)
