"""What arrays of every shape have: a carrier, a pose and a polarisation. This loads no back end."""

import dataclasses
import math
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from xlsim.core import checks, quantities
from xlsim.core.constructors import Settings
from xlsim.core.settings import Choice, Number, Setting, Stated
from xlsim.core.units import SPEED_OF_LIGHT

# The slant of each port of an element in degrees, as in Sionna's PanelArray.
SLANTS = {"V": (0.0,), "H": (90.0,), "VH": (0.0, 90.0), "cross": (-45.0, 45.0)}
ZEROS = (0.0, 0.0, 0.0)


@dataclasses.dataclass(frozen=True)
class Triple(Setting):
    """Three numbers of one kind, whose ``meaning`` is such as "x, y, z"."""

    each: Number
    meaning: str

    def read(self, value: Any) -> Any:
        return tuple(map(self.each.read, value)) if isinstance(value, list | tuple) else value

    def check(self, name: str, value: Any) -> tuple[float, ...]:
        values = value if isinstance(value, list | tuple) else np.squeeze(value).tolist()
        if not isinstance(values, list | tuple) or len(values) != 3:
            raise ValueError(f"{name} must be three numbers, [{self.meaning}], got {value!r:.80}")
        quantities.check_units_of_list(name, values)
        # Stated keeps a single number from warning. The three are judged together.
        numbers = [self.each.check(name, Stated(x) if isinstance(x, float) else x) for x in values]
        if self.each.unit == "deg" and look_like_radians(values, numbers):
            degrees = ", ".join(f"{math.degrees(x):.4g}" for x in numbers)
            checks.warn(
                f"{name} is in degrees, but looks like radians; write ({degrees}), or each angle "
                "with its unit"
            )
        return tuple(map(Stated, numbers))


def look_like_radians(given: Any, angles: list[float]) -> bool:
    """Whether all angles are small, and one that was ``given`` without a unit has many decimals."""
    without_unit = [x for x in given if not isinstance(x, str | Stated)]
    are_small = max(map(abs, angles)) <= 2 * math.pi
    return are_small and any(round(x, 2) != x for x in without_unit)


Carrier = Annotated[float, Number("Hz", above=0, usual=(1e6, 1e13))]
Position = Annotated[Any, Triple(Number("m"), "x, y, z")]
Orientation = Annotated[
    Any, Triple(Number("deg", at_least=-360, at_most=360), "bearing, downtilt, slant")
]
Polarization = Annotated[str | None, Choice(*SLANTS)]


def rotation(bearing: Any, downtilt: Any, slant: Any) -> np.ndarray:
    """[..., 3, 3]: ``Rz Ry Rx`` of TR 38.901, equation 7.1-4, for angles in degrees.

    Its columns are the turned x, y and z axes.
    """
    angles = np.radians(np.broadcast_arrays(bearing, downtilt, slant))
    # The standard calls them alpha, beta and gamma.
    cos_a, cos_b, cos_g = np.cos(angles)
    sin_a, sin_b, sin_g = np.sin(angles)
    rows = [
        [
            cos_a * cos_b,
            cos_a * sin_b * sin_g - sin_a * cos_g,
            cos_a * sin_b * cos_g + sin_a * sin_g,
        ],
        [
            sin_a * cos_b,
            sin_a * sin_b * sin_g + cos_a * cos_g,
            sin_a * sin_b * cos_g - cos_a * sin_g,
        ],
        [-sin_b, cos_b * sin_g, cos_b * cos_g],
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


class AntennaArray(Settings):
    """The base of ``URA`` and ``Array``.

    An array's own frame has its origin at ``position``; the array faces +x, and z is up. Users
    stand in the site's frame. A dual-polarised element counts as two: all places come first with
    one polarisation, and then all with the other.

    With sub-arrays, the places, the positions and all counts are those of the ports, since ``h``
    has an entry for each port. ``elements`` is then the array of the real elements.
    """

    if TYPE_CHECKING:
        carrier_frequency: float
        position: Any
        orientation: Any
        polarization: Any

    @property
    def places(self) -> np.ndarray:
        """[N, 3]: where the elements stand in the array's frame, in metres. Each place once."""
        raise NotImplementedError

    @property
    def num_places(self) -> int:
        """N, which counts a dual-polarised element once."""
        raise NotImplementedError

    @property
    def elements_per_port(self) -> int:
        """The size of a sub-array, or 1."""
        return 1

    @property
    def elements(self) -> "AntennaArray":
        """The same array without sub-arrays: each real element is a port of its own."""
        return self

    def to_ports(self, h: Any) -> Any:
        """The channels [..., M] of the ports, from those of the ``elements`` on the last axis."""
        return h

    @property
    def element_area(self) -> float:
        """Of an aperture element, in square metres."""
        raise NotImplementedError

    @property
    def element_axes(self) -> np.ndarray:
        """[3, 3] or [N, 3, 3]: the elements' front, side and up as columns, in this frame."""
        return np.eye(3)

    @property
    def is_panel(self) -> bool:
        """Whether it is flat and faces +x, so that it has a back."""
        return True

    @property
    def wavelength(self) -> float:
        """In metres."""
        return SPEED_OF_LIGHT / self.carrier_frequency

    @property
    def slants(self) -> tuple[Any, ...]:
        """Of each port of an element, in degrees: a number or [N]. Empty if it is not modelled."""
        return SLANTS.get(self.polarization, ())

    @property
    def num_polarizations(self) -> int:
        return max(len(self.slants), 1)

    @property
    def num_elements(self) -> int:
        """M, which counts ports: two for a dual-polarised element, and one for a sub-array."""
        return self.num_places * self.num_polarizations

    @property
    def positions(self) -> np.ndarray:
        """[M, 3]: the coordinates of the elements in the site's frame, in metres."""
        return self.to_site(np.tile(self.places, (self.num_polarizations, 1)))

    @property
    def rotation(self) -> np.ndarray:
        """[3, 3]: its columns are the array's front, side and up in the site's frame."""
        return rotation(*self.orientation)

    @property
    def is_posed(self) -> bool:
        """Whether the array's frame differs from the site's."""
        return any(self.position) or any(self.orientation)

    def to_local(self, points: Any) -> Any:
        """Points [..., 3] of the site in the array's frame. A tensor stays a tensor."""
        if not self.is_posed:
            return points
        points, position = _of_one_kind(points, self.position)
        return self.turned(points - position)

    def to_site(self, points: Any) -> Any:
        """Undo ``to_local``."""
        if not self.is_posed:
            return points
        points, position = _of_one_kind(self.turned(points, back=True), self.position)
        return points + position

    def turned(self, vectors: Any, back: bool = False) -> Any:
        """Directions or velocities [..., 3] of the site in the array's frame, or ``back``."""
        if not any(self.orientation):
            return vectors
        vectors, matrix = _of_one_kind(vectors, self.rotation.T if back else self.rotation)
        # vectors @ matrix, written so that it serves NumPy and both back ends
        return sum(vectors[..., axis, None] * matrix[axis] for axis in range(3))

    def to_sionna(self, x: Any, axis: int = -1) -> Any:
        """Reorder an axis of elements for ``PanelArray``: down each column, top row first.

        An ``Array`` keeps the order of its offsets.
        """
        return self._reorder(x, self._sionna_order(), axis)

    def from_sionna(self, x: Any, axis: int = -1) -> Any:
        """Undo ``to_sionna``."""
        return self._reorder(x, np.argsort(self._sionna_order()), axis)

    def _sionna_order(self) -> np.ndarray:
        """[M]: our number of each of Sionna's elements."""
        return np.arange(self.num_elements)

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
        from xlsim.core import ops  # here, so that describing an array loads no back end

        return ops.take(ops.convert(x), order, axis)

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_unset = value is None or (isinstance(value, tuple | float) and value in (ZEROS, 0))
            if not (field.kw_only and is_unset):
                shown.append(f"{field.name}={_short(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def checked_array(value: Any, name: str = "array", optional: bool = False) -> Any:
    """An array of any shape, or None if that is allowed."""
    if not (isinstance(value, AntennaArray) or (optional and value is None)):
        also = " or None" if optional else ""
        raise ValueError(f"{name} must be an instance of URA or Array{also}, got {value!r:.200}")
    return value


def warn_of_odd_spacing(name: str, metres: float, wavelength: float, cure: str) -> None:
    """Warn of a spacing that was probably meant in wavelengths or in another unit."""
    wavelengths = metres / wavelength
    is_plausible = 0.02 < wavelengths < 10
    would_be_usual_in_wavelengths = 0.25 <= metres <= 4
    is_sparse = wavelengths > 1.2
    if not is_plausible or (would_be_usual_in_wavelengths and is_sparse):
        checks.warn(f"{name} is {metres:g} m, which is {wavelengths:.3g} wavelengths; {cure}")


def is_tensor(value: Any) -> bool:
    """Whether a value is a back end's tensor or variable. Asking loads no back end."""
    return hasattr(value, "numpy") or type(value).__name__ == "SymbolicTensor"


def _of_one_kind(points: Any, constant: Any) -> tuple[Any, Any]:
    """Both in float64, as tensors if ``points`` is one."""
    if not is_tensor(points):
        return np.asarray(points, float), np.asarray(constant, float)
    from xlsim.core import ops

    return ops.convert(points, "float64"), ops.convert(constant, "float64")


def _short(value: Any) -> str:
    """Its ``repr``, or only the shape of an array."""
    return f"<{' x '.join(map(str, value.shape))}>" if hasattr(value, "shape") else repr(value)
