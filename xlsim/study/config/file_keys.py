"""The keys with which `array`, `sites`, `users` and `channel` name a file and its form."""

import dataclasses
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from xlsim.channel.agreement import ORDERS
from xlsim.core import constructors, quantities
from xlsim.core.settings import Choice, Each, Flag, Level, Number, ReadBy
from xlsim.geometry.array import URA
from xlsim.geometry.base import SLANTS, AntennaArray
from xlsim.geometry.free import Array
from xlsim.geometry.sites import HexagonalSites, Sites
from xlsim.io.form import CHANNEL_AXES, MISSING, PARTS, TableForm
from xlsim.study.catalogue import Spec
from xlsim.study.config import keys
from xlsim.study.config.keys import BadKeyError, read_part, under

_File = Annotated[Path, ReadBy(keys.data_file)]


def _read_axis(value: Any) -> str | int:
    return value if type(value) is int and value >= 0 else Choice(*CHANNEL_AXES).read(value)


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
    """The keys of `channel` that name a file of channels. docs/files.md describes them."""

    file: _File
    axes: Annotated[list[str | int], Each(ReadBy(_read_axis))] | None = None
    antenna_order: Annotated[str, Choice(*ORDERS)] | None = None
    variable: Annotated[Any, ReadBy(_read_names)] = None
    conjugate: Flag = False
    interleaved: Flag = False
    _: dataclasses.KW_ONLY
    parts: Annotated[str, Choice(*PARTS)] | None = None
    gain_db: Level | None = None
    missing: Annotated[str, Choice(*MISSING)] | None = None

    def check(self, array: AntennaArray) -> None:
        """Raise `BadKeyError` unless the keys fit each other and the array."""
        named = [axis for axis in self.axes or () if isinstance(axis, str) and axis != "other"]
        self._check_axes(named, array)
        self._check_antenna_order(named, array)
        if isinstance(self.variable, list) and "real_imaginary" in named:
            raise BadKeyError("variable", "names two parts, but the axes have real_imaginary")

    def _check_axes(self, named: list[str], array: AntennaArray) -> None:
        essential = {"user", "antenna", "horizontal", "vertical"}.intersection(named)
        is_grid = essential == {"user", "horizontal", "vertical"}
        if not (is_grid or essential == {"user", "antenna"}) or len(set(named)) < len(named):
            raise BadKeyError(
                "axes",
                "must name the file's axes in order, such as [drop, user, antenna] or "
                f"[user, vertical, horizontal, subcarrier], each once; got {self.axes}",
            )
        if is_grid and not isinstance(array, URA):
            cause = "has horizontal and vertical, which only a rectangle has; use antenna"
            raise BadKeyError("axes", cause)
        is_dual, has_port_axis = array.num_polarizations == 2, "polarization" in named
        if (has_port_axis and not is_dual) or (is_dual and is_grid and not has_port_axis):
            cause = "needs polarization exactly if the array has two, in an axis of their own"
            raise BadKeyError("axes", cause)
        if self.interleaved and (has_port_axis or not is_dual):
            cause = "has no effect unless one antenna axis holds two polarisations"
            raise BadKeyError("interleaved", cause)

    def _check_antenna_order(self, named: list[str], array: AntennaArray) -> None:
        if "antenna" not in named:
            if self.antenna_order:
                raise BadKeyError("antenna_order", "has no effect without an antenna axis")
        elif not isinstance(array, URA):
            if self.antenna_order not in (None, "xlsim"):
                cause = "has no effect: the antennas are in the order of the offsets"
                raise BadKeyError("antenna_order", cause)
        elif not self.antenna_order:
            raise BadKeyError(
                "antenna_order",
                "must say how the file counts antennas: xlsim (along each row, from the bottom), "
                "vertical_first (up each column) or sionna (down each column)",
            )


def part_or_file(stage: str, default: str, file: type) -> ReadBy:
    """The setting of a key that holds a part, or else the keys of a `file`."""

    def read(value: Any) -> Spec:
        file_spec = Spec.of("file", file, file)
        data = keys.mapping(value) if isinstance(value, Mapping) else {}
        is_own_class = "." in str(data.get("model", ""))  # it may have an argument called file
        if "file" in data and not is_own_class:
            part_keys = {"model", *read_part(stage, default).keys}
            _refuse_any(data, part_keys, "has no effect with a file; remove one of them")
            return keys.with_keys(file_spec, data)
        if "model" not in data:
            _refuse_any(data, file_spec.keys, "needs a file")
        return read_part(stage, value, default)

    return ReadBy(read)


def _refuse_any(data: Mapping[str, Any], unwanted: Container[str], cause: str) -> None:
    for key in data:
        if key in unwanted:
            raise BadKeyError(key, cause)


def read_array(value: Any) -> Spec:
    """Read a rectangle, or an array of any shape from its `offsets` or its `file`."""
    data = keys.mapping(_array_as_data(value))
    rectangle, any_shape = Spec.of("array", URA, URA), Spec.of("array", Array, Array)
    with_file = any_shape.parameters | constructors.parameters(TableFile)
    if "file" not in data and "offsets" not in data:
        _refuse_any(data, with_file.keys() - rectangle.keys.keys(), "needs offsets or a file")
        return keys.with_keys(rectangle, data)

    spec = any_shape
    if "file" in data:
        del with_file["offsets"]
        spec = Spec("array", with_file, Array.from_file)
    replaced = {*rectangle.keys, "offsets"} - spec.keys.keys()
    _refuse_any(data, replaced, "has no effect with offsets or a file; remove one of them")
    for key in data.keys() & {"offsets", "normals", "polarization"}:
        with under(key):
            is_word = key == "polarization" and isinstance(data[key], str)
            data[key] = Choice(*SLANTS).read(data[key]) if is_word else _numbers(data[key])
    return keys.with_keys(spec, data)


def _array_as_data(value: Any) -> Any:
    """Return an array that is an object as the keys that a config would give it."""
    if isinstance(value, URA):
        # With its unit the spacing draws no second warning.
        spacing = value.spacing and [f"{metres!r} m" for metres in value.element_spacing]
        between = value.subarray_spacing and [f"{metres!r} m" for metres in value.port_spacing]
        return value.get_config() | {"spacing": spacing, "subarray_spacing": between}
    if isinstance(value, Array):
        return value.get_config() | {"trainable": None}
    return value


def read_sites(value: Any) -> Spec:
    """Read sites from a list, from a `file`, or else on a hexagonal grid."""
    if isinstance(value, list | np.ndarray):
        value = {"positions": value}
    elif isinstance(value, Sites | HexagonalSites):
        value = value.get_config()
    data = keys.mapping(value)
    kind = Sites if data.keys() & {"positions", "file"} else HexagonalSites
    spec = Spec.of("sites", kind, kind)
    if "file" in data:
        from_file = {"sectors": spec.parameters["sectors"]} | constructors.parameters(TableFile)
        spec = Spec("sites", from_file, Sites.from_file)
    return keys.with_keys(spec, data)


def _numbers(value: Any) -> Any:
    """Return nested lists of numbers, or of texts such as "1e-3", as floats."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list | tuple):
        return [_numbers(item) for item in value]
    return float(value) if isinstance(value, float) else quantities.quantity(value, "number")
