"""The types that configs are made of."""

import re
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    SerializationInfo,
    ValidationInfo,
    model_validator,
)

from xlsim.core import quantities as units
from xlsim.study.inputs.text import digest, suggest

_Item = TypeVar("_Item")


class BadKeyError(ValueError):
    """An error that a section finds in one of its keys, so that the message can give its line."""

    def __init__(self, key: str | tuple[str, ...], cause: str) -> None:
        super().__init__(cause)
        self.keys = (key,) if isinstance(key, str) else key


class Section(BaseModel):
    """A mapping of a config. It cannot be changed, and refuses keys that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if data is None:
            return {}
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise BadKeyError(key, f"unknown key; {suggest(key, cls.model_fields)}")
        return data

    def given(self, *keys: str) -> list[str]:
        """Return those of the keys that the config gives a value."""
        return [k for k in keys if k in self.model_fields_set and getattr(self, k) is not None]

    def refuse(self, keys: tuple[str, ...], cause: str) -> None:
        """Raise an error for the first of the keys that the config gives a value."""
        for key in self.given(*keys):
            raise BadKeyError(key, cause)


def choice(*names: str) -> BeforeValidator:
    """Return a validator for one of `names`, in any letter case and with hyphens or spaces."""

    def read(value: Any) -> str:
        word = re.sub("[- ]", "_", str(value).strip().lower()).replace("center", "centre")
        if word not in names:
            raise ValueError(f"{value!r} is not known; {suggest(word, names)}")
        return word

    return BeforeValidator(read)


def _measured(kind: str) -> BeforeValidator:
    return BeforeValidator(lambda value: units.quantity(value, kind))


def whole_number(value: Any) -> int:
    """Read an integer, also one written as 1e4 or 10 000."""
    if type(value) is int:
        return value
    number = units.quantity(value, "number")
    if not number.is_integer():
        raise ValueError(f"expected a whole number, got {value!r}")
    return int(number)


def _data_file(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value):
        raise ValueError(f"expected a file name, got {value!r}")
    folder = (info.context or {}).get("folder", Path())
    path = (folder / Path(str(value).replace("\\", "/")).expanduser()).absolute()
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return path


def _dump_file(path: Path, info: SerializationInfo) -> str:
    return f"sha256:{digest(path)}" if info.context == "identity" else str(path)


Flag = bool
Whole = Annotated[int, BeforeValidator(whole_number)]
Count = Annotated[Whole, Field(ge=1, le=10**9)]
Number = Annotated[float, _measured("number")]
Length = Annotated[float, _measured("length"), Field(gt=0)]
Angle = Annotated[float, _measured("angle")]
Frequency = Annotated[float, _measured("frequency"), Field(gt=0)]
Power = Annotated[float, _measured("power"), Field(ge=0)]
PositivePower = Annotated[float, _measured("power"), Field(gt=0)]
Level = Annotated[float, _measured("level"), Field(ge=-300, le=300)]
Values = Annotated[list[_Item], BeforeValidator(units.expand_range), Field(min_length=1)]
# A path relative to the config. What identifies a study is the file's content, not its place.
DataFile = Annotated[Path, BeforeValidator(_data_file), PlainSerializer(_dump_file)]
