"""The sections of a config. A key is named as the layer argument that it sets."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_serializer, model_validator

from xlsim.core.quantities import quantity
from xlsim.study.fields import (
    Angle,
    BadKeyError,
    Count,
    DataFile,
    Flag,
    Frequency,
    Length,
    Level,
    Number,
    Section,
    choice,
    whole_number,
)
from xlsim.study.inputs.text import suggest

# Each precoder's class, and the keys of a scheme that go to its constructor.
PRECODERS = {
    "zf": ("ZF", ()),
    "mzf": ("MZF", ("align_rows", "axis")),
    "tzf": ("TZF", ("reference", "form", "axis")),
    "szf": ("SZF", ("rank", "regularization", "tiles")),
    "mrt": ("MRT", ()),
    "rzf": ("RZF", ("regularization",)),
    "mmse": ("RZF", ()),
    "wmmse": ("WMMSE", ("iterations",)),
}
SCHEDULER_KEYS = ("threshold", "solver", "axis", "snr_db")

_Azimuths = Annotated[Angle, Field(ge=0, le=180)]
_Elevations = Annotated[Angle, Field(ge=0, le=90)]
_Fraction = Annotated[Number, Field(gt=0, le=1)]


class Array(Section):
    """The arguments of `URA`."""

    num_horizontal: Count = 50
    num_vertical: Count = 40
    carrier_frequency: Frequency = 2e9
    spacing: tuple[Length, Length] | None = None

    @field_validator("spacing", mode="before")
    @classmethod
    def _both_axes(cls, value: Any) -> Any:
        return value if value is None or isinstance(value, list | tuple) else (value, value)

    @property
    def num_elements(self) -> int:
        """The number of antennas."""
        return self.num_horizontal * self.num_vertical


class _Source(Section):
    """A section that either names a file or holds the arguments of a layer, never both."""

    file: DataFile | None = None

    @classmethod
    def file_keys(cls) -> tuple[str, ...]:
        """Return the keys that describe the file."""
        raise NotImplementedError

    def _unused_keys(self) -> tuple[str, ...]:
        if self.file is None:
            return self.file_keys()
        return tuple(k for k in type(self).model_fields if k not in ("file", *self.file_keys()))

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        cause = "has no effect with a file; remove one of them" if self.file else "needs a file"
        self.refuse(self._unused_keys(), cause)
        return self

    @model_serializer(mode="wrap")
    def _used_keys_only(self, dump: Any) -> Any:
        return {key: value for key, value in dump(self).items() if key not in self._unused_keys()}


class Users(_Source):
    """The arguments of `ClusteredUsers`, or a CSV file of positions."""

    num_users: Count = 20
    num_clusters: Count = 2
    distance: Length = 750.0
    azimuth_spread: _Azimuths = 60.0
    elevation_spread: _Elevations = 60.0
    cluster_spread: _Elevations = 1.0
    azimuths: Annotated[str, choice("random", "even")] = "random"
    decimal: Literal[".", ","] | None = None

    @classmethod
    def file_keys(cls) -> tuple[str, ...]:
        return ("decimal",)

    @model_validator(mode="after")
    def _no_empty_cluster(self) -> Self:
        if self.num_clusters > self.num_users:
            raise BadKeyError(
                "num_clusters",
                f"must be at most num_users, {self.num_users}, got {self.num_clusters}",
            )
        return self


class Visibility(Section):
    """The arguments of `VisibilityRegions`."""

    width: _Fraction = 0.5
    height: _Fraction = 1.0


class Scatterers(Section):
    """The arguments of `Scatterers`."""

    num_scatterers: Count = 10
    rician_factor_db: Level = 10.0
    min_distance: Length = 5.0
    max_distance: Length = 50.0
    azimuth_spread: _Azimuths = 60.0
    elevation_spread: _Elevations = 30.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_distance > self.max_distance:
            raise BadKeyError(
                "min_distance",
                f"must be at most max_distance, {self.max_distance:g}, got {self.min_distance:g}",
            )
        return self


_Axis = Annotated[str, choice("drop", "user", "antenna", "horizontal", "vertical", "other")]


class Channel(_Source):
    """A channel layer and its arguments, or a file of channels."""

    model: Annotated[str, choice("near_field", "plane_wave")] = "near_field"
    path_loss: Flag = False
    pattern: Annotated[str, choice("isotropic", "aperture", "38.901")] = "isotropic"
    visibility: Visibility | None = None
    scatterers: Scatterers | None = None
    axes: list[_Axis] | None = None
    antenna_order: Annotated[str, choice("xlsim", "vertical_first", "sionna")] | None = None
    variable: str | None = None
    conjugate: Flag = False

    @classmethod
    def file_keys(cls) -> tuple[str, ...]:
        return ("axes", "antenna_order", "variable", "conjugate")

    @model_validator(mode="after")
    def _layout_is_stated(self) -> Self:
        if self.file is None:
            return self
        named = sorted(axis for axis in self.axes or () if axis != "other")
        if "drop" in named:
            named.remove("drop")
        if named not in (["antenna", "user"], ["horizontal", "user", "vertical"]):
            raise BadKeyError(
                "axes",
                "must name the file's axes in order, such as [drop, user, antenna] or "
                f"[user, vertical, horizontal], each once; got {self.axes}",
            )
        if "antenna" not in named:
            self.refuse(("antenna_order",), "has no effect without an antenna axis")
        elif self.antenna_order is None:
            raise BadKeyError(
                "antenna_order",
                "must say how the file counts antennas: xlsim (along each row, from the bottom), "
                "vertical_first (up each column) or sionna (down each column)",
            )
        return self


class Estimate(Section):
    """The arguments of `EstimationError`."""

    nmse_db: Level | None = None
    angle_error: _Elevations = 0.0

    @property
    def is_exact(self) -> bool:
        """Whether the precoder sees the truth."""
        return self.nmse_db is None and self.angle_error == 0


def _precoder_name(value: Any) -> str:
    name = str(value).strip()
    if re.fullmatch(r"[^\W\d]\w*(\.[^\W\d]\w*)+", name):
        return name
    if name.lower() not in PRECODERS:
        raise ValueError(
            f"{value!r} is not known; {suggest(name, PRECODERS)} "
            "(your own is written my_package.MyPrecoder)"
        )
    return name.lower()


def _rank(value: Any) -> int | str:
    if str(value).lower() == "auto":
        return "auto"
    try:
        if (rank := whole_number(value)) >= 1:
            return rank
    except ValueError:
        pass
    raise ValueError(f"must be auto or a whole number of at least 1, got {value!r}")


def _regularization(value: Any) -> float | str:
    if str(value).lower() == "mmse":
        return "mmse"
    if (number := quantity(value, "number")) < 0:
        raise ValueError(f"must be mmse or at least 0, got {value!r}")
    return number


class Scheme(Section):
    """A precoder with its scheduler and power allocation. None leaves a layer its own default."""

    precoder: Annotated[str, BeforeValidator(_precoder_name)]
    power: Annotated[str, choice("equal", "water_filling", "max_min")] | None = None

    grouping: Annotated[str, choice("clusters", "greedy", "adaptive")] | None = None
    orthogonal: Flag = False
    threshold: Annotated[Angle, Field(gt=0)] | None = None
    solver: Annotated[str, choice("exact", "pulp")] | None = None
    axis: Annotated[str, choice("elevation", "azimuth")] | None = None
    snr_db: Level | None = None

    align_rows: Flag | None = None
    reference: Annotated[str, choice("centre", "first")] | None = None
    form: Annotated[str, choice("horizontal", "general")] | None = None
    rank: Annotated[int | str, BeforeValidator(_rank)] | None = None
    regularization: Annotated[float | str, BeforeValidator(_regularization)] | None = None
    tiles: Count | None = None
    iterations: Count | None = None
    options: dict[str, Any] | None = None

    @property
    def is_custom(self) -> bool:
        """Whether the precoder is the user's own class."""
        return self.precoder not in PRECODERS

    @model_validator(mode="after")
    def _every_key_has_an_effect(self) -> Self:
        own = ("options",) if self.is_custom else PRECODERS[self.precoder][1]
        for key in self.given(*type(self).model_fields):
            if key in (*own, "precoder", "power", "grouping"):
                continue
            if key not in (*SCHEDULER_KEYS, "orthogonal"):
                takes = ", ".join(own) or "none"
                raise BadKeyError(key, f"not an option of {self.precoder}, which takes {takes}")
            if self.grouping is None and getattr(self, key) is not False:
                raise BadKeyError(key, "needs a grouping: clusters, greedy or adaptive")
        if self.grouping != "greedy":
            self.refuse(("threshold",), "has an effect only with grouping: greedy")
        if self.grouping != "adaptive":
            self.refuse(("snr_db",), "has an effect only with grouping: adaptive")
        return self


class Throughput(Section):
    """The arguments of `xlsim.link.LinkAdaptation`."""

    bler_target: Annotated[Number, Field(gt=0, le=0.99)] = 0.1
    mcs_table: Annotated[Count, Field(le=4)] = 1
    num_resource_elements: Count | None = None
