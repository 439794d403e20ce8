"""The keys with which `array`, `sites`, `users` and `channel` name a file and its form."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from xlsim.channel.agreement import ORDERS
from xlsim.core import constructors, quantities
from xlsim.core.settings import Choice, Each, Flag, Number, ReadBy
from xlsim.geometry.array import URA
from xlsim.geometry.base import SLANTS, AntennaArray
from xlsim.geometry.free import Array
from xlsim.geometry.sites import HexagonalSites, Sites
from xlsim.io.form import TableForm
from xlsim.study.catalogue import Spec
from xlsim.study.config import keys
from xlsim.study.config.keys import BadKeyError, read_part, under

# In the order in which a channel file's axes are sorted.
AXES = (
    *("other", "real_imaginary", "path", "drop", "subcarrier", "user"),
    *("polarization", "antenna", "vertical", "horizontal"),
)
_File = Annotated[Path, ReadBy(keys.data_file)]


def _read_axis(value: Any) -> str | int:
    return value if type(value) is int and value >= 0 else Choice(*AXES).read(value)


def _read_names(value: Any) -> str | list[str]:
    if not isinstance(value, list | tuple):
        return str(value)
    if len(value) != 2:
        raise ValueError(f"is one name, or those of the real and imaginary parts, got {value!r}")
    return list(map(str, value))


@dataclasses.dataclass(frozen=True)
class TableFile(TableForm):
    """The keys that name a table."""

    file: _File


@dataclasses.dataclass(frozen=True)
class PositionFile(TableFile):
    """The keys of `users` that name a table of positions."""

    height: Annotated[float | None, Number("m")] = None


@dataclasses.dataclass(frozen=True)
class ChannelFile:
    """The keys of `channel` that name a file of channels."""

    file: _File
    axes: Annotated[list[str | int], Each(ReadBy(_read_axis))] | None = None
    antenna_order: Annotated[str, Choice(*ORDERS)] | None = None
    variable: Annotated[Any, ReadBy(_read_names)] = None
    conjugate: Flag = False
    interleaved: Flag = False

    def check(self, array: AntennaArray) -> None:
        """Raise `BadKeyError` unless the keys fit each other and the array."""
        named = [x for x in self.axes or () if isinstance(x, str) and x != "other"]
        elements = sorted({"user", "antenna", "horizontal", "vertical"}.intersection(named))
        fits = elements in (["antenna", "user"], ["horizontal", "user", "vertical"])
        if not fits or len(set(named)) < len(named):
            raise BadKeyError(
                "axes",
                "must name the file's axes in order, such as [drop, user, antenna] or "
                f"[user, vertical, horizontal, subcarrier], each once; got {self.axes}",
            )
        is_dual, is_grid = array.num_polarizations == 2, "antenna" not in named
        has_order = isinstance(array, URA) and not is_grid
        faults = {
            ("axes", "has horizontal and vertical, which only a rectangle has; use antenna"): (
                is_grid and not isinstance(array, URA)
            ),
            ("axes", "needs polarization exactly if the array has two, in an axis of their own"): (
                is_dual != ("polarization" in named) and (is_grid or not is_dual)
            ),
            ("interleaved", "has no effect unless one antenna axis holds two polarisations"): (
                self.interleaved and (not is_dual or "polarization" in named)
            ),
            ("antenna_order", "has no effect without an antenna axis"): (
                self.antenna_order and is_grid
            ),
            ("antenna_order", "has no effect: the antennas are in the order of the offsets"): (
                self.antenna_order not in (None, "xlsim") and not has_order
            ),
            (
                "antenna_order",
                "must say how the file counts antennas: xlsim (along each row, from the bottom), "
                "vertical_first (up each column) or sionna (down each column)",
            ): has_order and not self.antenna_order,
            ("variable", "names two parts, but the axes have real_imaginary"): (
                isinstance(self.variable, list) and "real_imaginary" in named
            ),
        }
        for fault in filter(faults.get, faults):
            raise BadKeyError(*fault)


def part_or_file(stage: str, default: str, file: type) -> ReadBy:
    """The setting of a key that holds a part, or else the keys of a `file`."""

    def read(value: Any) -> Spec:
        stored = Spec.of("file", file, file)
        data = keys.mapping(value) if isinstance(value, Mapping) else {}
        if "file" not in data or "." in str(data.get("model", "")):
            for key in data.keys() & stored.keys.keys() if "model" not in data else ():
                raise BadKeyError(key, "needs a file")
            return read_part(stage, value, default)
        for key in data.keys() & {"model", *read_part(stage, default).keys}:
            raise BadKeyError(key, "has no effect with a file; remove one of them")
        return keys.with_keys(stored, data)

    return ReadBy(read)


def read_array(value: Any) -> Spec:
    """Read a rectangle, or an array of any shape from its `offsets` or its `file`."""
    if isinstance(value, URA):  # it has given its warnings
        spacing = value.spacing and [f"{x!r} m" for x in value.element_spacing]
        value = value.get_config() | {"spacing": spacing}
    elif isinstance(value, Array):
        value = value.get_config() | {"trainable": None}
    data, rectangle = keys.mapping(value), Spec.of("array", URA, URA)
    spec = Spec.of("array", Array, Array)
    from_file = spec.parameters | constructors.parameters(TableFile)
    if "file" in data:
        del from_file["offsets"]
        spec = Spec("array", from_file, Array.from_file)
    elif "offsets" not in data:
        spec = rectangle
    for key in data.keys() - spec.keys.keys():
        if key in from_file and spec is rectangle:
            raise BadKeyError(key, "needs offsets or a file")
        if key in (*rectangle.keys, "offsets"):
            raise BadKeyError(key, "has no effect with offsets or a file; remove one of them")
    for key in (
        data.keys() & {"offsets", "normals", "polarization"} if spec is not rectangle else ()
    ):
        with under(key):
            is_word = key == "polarization" and isinstance(data[key], str)
            data[key] = Choice(*SLANTS).read(data[key]) if is_word else _numbers(data[key])
    return keys.with_keys(spec, data)


def read_sites(value: Any) -> Spec:
    """Read sites from a list, from a `file`, or else on a hexagonal grid."""
    data = {"positions": value} if isinstance(value, list | np.ndarray) else value
    data = keys.mapping(data.get_config() if isinstance(data, Sites | HexagonalSites) else data)
    kind = Sites if data.keys() & {"positions", "file"} else HexagonalSites
    spec = Spec.of("sites", kind, kind)
    if "file" in data:
        from_file = {"sectors": spec.parameters["sectors"]} | constructors.parameters(TableFile)
        spec = Spec("sites", from_file, Sites.from_file)
    return keys.with_keys(spec, data)


def _numbers(value: Any) -> Any:
    """Nested lists of floats. YAML leaves 1e-3 as text."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list | tuple):
        return [_numbers(x) for x in value]
    return float(value) if isinstance(value, float) else quantities.quantity(value, "number")
