"""An array of any shape."""

import dataclasses
import os
import sys
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np

from xlsim.core import checks
from xlsim.core.constructors import checked, parameters
from xlsim.core.settings import Choice, Number
from xlsim.geometry.base import (
    SLANTS,
    ZEROS,
    AntennaArray,
    Carrier,
    Orientation,
    Position,
    is_tensor,
    rotation,
    warn_of_odd_spacing,
)
from xlsim.io.form import TableForm

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_HARMLESS_SHIFT = 1.0  # of all elements from the centre, in metres
_FLAT = 1e-6  # the depth, in wavelengths, below which an array is flat
Unit = Annotated[str | None, Choice(*_METRES, "lambda")]
Area = Annotated[float | None, Number(above=0)]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Array(AntennaArray):
    """An array of any shape: a ring, a cylinder, several modules, a sparse panel.

    Element m stands at ``position + R offsets[m]`` in the site, where R turns by ``orientation``.

    Args:
        offsets: [N, 3]: the elements, from the array's centre and in its frame. A channel is
            differentiable in a tensor or a variable, and trains a ``keras.Variable``.
        carrier_frequency: In hertz.
        position: Of the centre in the site, in metres.
        orientation: (bearing, downtilt, slant) in degrees, as in TR 38.901, clause 7.1.3.
        polarization: As for ``URA``, or [N]: the slant of each element in degrees.
        normals: [N, 3]: where each element faces, for patterns and polarisation. None: +x.
        unit: Of the offsets: "m", "cm", "mm" or "lambda". None: metres, with a warning if they do
            not look like it.
        area: Of an aperture element in square metres. None: half a wavelength squared.

    Example:
        >>> import numpy as np, xlsim
        >>> angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
        >>> outward = np.stack([np.cos(angles), np.sin(angles), np.zeros(16)], axis=-1)
        >>> ring = xlsim.Array(0.1 * outward, 3e9, normals=outward, position=(0, 0, 10))
        >>> ring.num_elements, ring.positions[0].round(3).tolist()
        (16, [0.1, 0.0, 10.0])
    """

    offsets: Any
    carrier_frequency: Carrier = 2e9
    _: dataclasses.KW_ONLY
    position: Position = ZEROS
    orientation: Orientation = ZEROS
    polarization: Any = None
    normals: Any = None
    unit: Unit = None
    area: Area = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_offsets()
        self._check_normals()
        self._check_polarization()

    @classmethod
    def from_file(
        cls, file: str | os.PathLike[str], carrier_frequency: Any = None, **settings: Any
    ) -> Self:
        """Read the columns x, y, z (or y, z), and optionally nx, ny, nz and slant, of a table.

        Args:
            file: Text, a workbook or a stored array, with a row for each element.
            carrier_frequency: In hertz.
            settings: Those of ``Array``, and ``columns``, ``decimal``, ``sheet``, ``variable``
                and ``axes``, which say how to read the file.
        """
        from xlsim.geometry.elements import read_elements  # it loads pandas

        form_keys = parameters(TableForm)
        form = {key: value for key, value in settings.items() if key in form_keys}
        given = {
            key: value
            for key, value in settings.items()
            if key not in form_keys and value is not None
        }
        table_form = TableForm(**checked(form_keys, form))
        from_table = read_elements(Path(file), table_form, given.get("unit"))
        if twice := sorted(from_table.keys() & given.keys()):
            raise ValueError(f"{twice[0]} is given by {file} too; keep one of them")
        if carrier_frequency is not None:
            given["carrier_frequency"] = carrier_frequency
        return cls(**from_table, **given)

    def _set(self, name: str, value: Any) -> None:
        """Replace a field of this frozen class, while it is being made."""
        object.__setattr__(self, name, value)

    def _check_offsets(self) -> None:
        """Check them, and keep them in metres."""
        if is_tensor(self.offsets):
            _check_shape("offsets", self.offsets.shape, (None, 3))
            if self.unit not in (None, "m"):
                raise ValueError(f"offsets in a tensor must be in metres, got unit={self.unit!r}")
        else:
            scale = self.wavelength if self.unit == "lambda" else _METRES[self.unit or "m"]
            self._set("offsets", _numbers("offsets", self.offsets, (None, 3), scale))
            self._warn_of_odd_offsets()
        self._set("unit", "m")

    def _check_normals(self) -> None:
        if self.normals is None:
            return
        self._set("normals", _numbers("normals", self.normals, (self.num_places, 3)))
        lengths = np.linalg.norm(self.normals, axis=1)
        if not lengths.all():
            raise ValueError(f"normals must not be zero, as that of {lengths.argmin()} is")

    def _check_polarization(self) -> None:
        if isinstance(self.polarization, str):
            checks.choice("polarization", self.polarization, SLANTS)
        elif self.polarization is not None:
            slants = _numbers("polarization", self.polarization, (self.num_places,))
            self._set("polarization", slants)
            if 0 < abs(slants).max() <= np.pi:
                checks.warn("polarization holds slants in degrees, but these look like radians")

    def _warn_of_odd_offsets(self) -> None:
        from scipy.spatial import KDTree

        distinct = np.unique(self.offsets, axis=0)
        if len(distinct) < self.num_places and not self._has_slant_for_each:
            checks.warn(
                "offsets has several elements at one place; for two polarisations, list each "
                "place once and give polarization, or give the slant of each element"
            )
        if len(distinct) > 1 and self.unit is None:
            to_neighbour, _ = KDTree(distinct).query(distinct, k=[2])  # the nearest is itself
            spacing = float(np.median(to_neighbour))
            cure = "give unit as 'lambda', 'mm', 'cm' or, if you mean it, 'm'"
            warn_of_odd_spacing("the spacing of offsets", spacing, self.wavelength, cure)
        centre = distinct.mean(axis=0)
        diagonal = np.linalg.norm(np.ptp(distinct, axis=0))
        if np.linalg.norm(centre) > max(2 * diagonal, _HARMLESS_SHIFT):
            checks.warn(
                f"offsets lie around {np.round(centre, 2).tolist()}, far from the array's centre; "
                "if these are coordinates of the site, subtract that point and give it as position"
            )

    @property
    def _has_slant_for_each(self) -> bool:
        return np.ndim(self.polarization) > 0

    @property
    def places(self) -> np.ndarray:
        if not is_tensor(self.offsets):
            return self.offsets
        from xlsim.core import ops

        with ops.eagerly():
            return ops.to_numpy(self.offsets).astype(float)

    @property
    def num_places(self) -> int:
        return int(self.offsets.shape[0])

    @property
    def element_area(self) -> float:
        return self.area or self.wavelength**2 / 4

    @property
    def element_axes(self) -> np.ndarray:
        if self.normals is None:
            return np.eye(3)
        x, y, z = self.normals.T
        bearing = np.degrees(np.arctan2(y, x))
        downtilt = np.degrees(np.arctan2(-z, np.hypot(x, y)))
        return rotation(bearing, downtilt, 0)

    @property
    def is_panel(self) -> bool:
        return self.normals is None and np.ptp(self.places[:, 0]) < _FLAT * self.wavelength

    @property
    def slants(self) -> tuple[Any, ...]:
        return (self.polarization,) if self._has_slant_for_each else super().slants

    @property
    def fraunhofer_distance(self) -> float:
        """``2 D^2 / wavelength``, with D the greatest distance between two elements."""
        places = self.places
        squares = (np.square(places - place).sum(axis=1).max() for place in places)
        return float(2 * max(squares) / self.wavelength)

    @property
    def variable(self) -> Any:
        """The offsets if they are a Keras variable, which a layer can train and save; else None."""
        keras = sys.modules.get("keras")
        return self.offsets if keras and isinstance(self.offsets, keras.Variable) else None

    def get_config(self) -> dict[str, Any]:
        config = {
            name: value.tolist() if isinstance(value, np.ndarray) else value
            for name, value in vars(self).items()
        }
        config["offsets"] = self.places.tolist()
        if self.variable is not None:
            config["trainable"] = self.variable.trainable
        return config

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = dict(config)
        if (trainable := config.pop("trainable", None)) is not None:
            import keras

            offsets = np.array(config["offsets"])
            config["offsets"] = keras.Variable(offsets, dtype="float64", trainable=trainable)
        return cls(**config)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_config, (self.get_config(),)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Array):
            return False
        if not (self.offsets is other.offsets or np.array_equal(self.places, other.places)):
            return False
        names = [field.name for field in dataclasses.fields(self) if field.name != "offsets"]
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def __hash__(self) -> int:
        return hash((self.num_places, self.carrier_frequency, self.position, self.orientation))


def _check_shape(name: str, shape: Any, wanted: tuple[int | None, ...]) -> None:
    """Raise unless ``shape`` is the ``wanted`` one, in which None is any size above 0."""
    found = list(shape)
    fits = len(found) == len(wanted) and all(
        size and wanted_size in (None, size)
        for size, wanted_size in zip(found, wanted, strict=True)
    )
    if not fits:
        sizes = ", ".join(str(size or "elements") for size in wanted)
        is_transposed = len(found) == 2 and found[0] == wanted[-1] == 3
        hint = "; transpose it" if is_transposed else ""
        raise ValueError(f"{name} must have shape [{sizes}], got {found}{hint}")


def _numbers(name: str, value: Any, shape: tuple[int | None, ...], scale: float = 1) -> np.ndarray:
    """A copy in float64 that cannot be changed."""
    try:
        numbers = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of one length, got {value!r:.80}") from None
    if numbers.dtype.kind not in "fiu" or not np.isfinite(numbers).all():
        may_be_a_path = numbers.ndim == 0 and name == "offsets"
        hint = "; Array.from_file reads a file" if may_be_a_path else ""
        raise ValueError(f"{name} must hold finite real numbers, got {value!r:.80}{hint}")
    _check_shape(name, numbers.shape, shape)
    numbers = scale * numbers.astype(float)
    numbers.flags.writeable = False
    return numbers
