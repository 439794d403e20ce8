"""Read the mappings of a config by the constructors that they stand for."""

import dataclasses
import difflib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from xlsim.core import constructors
from xlsim.core.checks import suggest
from xlsim.core.constructors import REQUIRED, Parameter, Settings
from xlsim.core.settings import Needs, Number, Stated, Switch
from xlsim.io.yaml_file import Keys
from xlsim.study import catalogue
from xlsim.study.catalogue import Spec

# Where a config's paths start. None while a stored identity is read, which has digests for files.
FOLDER: ContextVar[Path | None] = ContextVar("folder")

_ALIASES = {"mmse": "rzf"}  # with its defaults


class BadKeyError(ValueError):
    """Faults in a mapping, each with the keys that lead to it, so that its line can be given."""

    def __init__(self, keys: str | Keys, cause: str) -> None:
        super().__init__(cause)
        self.faults = [((keys,) if isinstance(keys, str) else keys, cause)]


@contextmanager
def under(key: str, faults: list[BadKeyError] | None = None) -> Iterator[None]:
    """Blame any error within on a key. With a list of `faults` it is added to that, not raised."""
    try:
        yield
    except ValueError as error:
        fault = BadKeyError(key, re.sub(rf"^{re.escape(str(key))}:? ", "", str(error)))
        if isinstance(error, BadKeyError):
            fault.faults = [((key, *keys), cause) for keys, cause in error.faults]
        if faults is None:
            raise fault from error
        faults.append(fault)


def raise_all(faults: list[BadKeyError]) -> None:
    """Raise the faults as one, if there are any."""
    if faults:
        faults[0].faults = [fault for error in faults for fault in error.faults]
        raise faults[0]


def mapping(data: Any, nulls: bool = False) -> dict[str, Any]:
    """Return a copy of a mapping, by default without its nulls: they are as good as no key."""
    if data is not None and not isinstance(data, Mapping):
        raise ValueError(f"must be a mapping of keys to values, got {data!r:.80}")
    return {key: value for key, value in (data or {}).items() if nulls or value is not None}


def read_keys(known: Mapping[str, Parameter], data: Any, partly: bool = False) -> dict[str, Any]:
    """Return the checked values in a mapping. Unless read `partly`, it has all that it must."""
    values, faults = {}, list[BadKeyError]()
    for key, value in mapping(data, nulls=True).items():
        with under(key, faults):
            if key not in known:
                raise ValueError(f"unknown key; {suggest(str(key), known)}")
            if value is not None:
                values[key] = _read_value(key, known[key], value)
    needed = [k for k, x in known.items() if x.default is REQUIRED and not x.inherited]
    if not (partly or faults):
        faults += [BadKeyError(key, "is required") for key in needed if key not in values]
    raise_all(faults)
    return values


def _read_value(key: str, parameter: Parameter, value: Any) -> Any:
    kind, setting = parameter.kind, parameter.setting
    if isinstance(kind, type) and issubclass(kind, Settings) and not isinstance(value, Settings):
        return with_keys(Spec.of(key, kind, f"{kind.__module__}.{kind.__name__}"), value)
    if (
        isinstance(kind, type)
        and catalogue.is_a(kind, kind.__name__)
        and catalogue.is_a(kind, "Part")
    ):
        return dataclasses.replace(read_part(kind.__name__, value), is_inner=True)
    if setting is None:
        is_flag = isinstance(value, str) and (kind is bool or type(parameter.default) is bool)
        return Switch().read(value) if is_flag else value
    value = setting.check(key, setting.read(value))
    return Stated(value) if isinstance(setting, Number) else value  # any warning has been given


def with_keys(spec: Spec, data: Any, **context: Any) -> Spec:
    """Return a spec with more values. `context` stands in for others when `Needs` is checked."""
    data, options = mapping(data, nulls=True), {}
    if data and spec.source is None:
        raise BadKeyError(
            next(iter(data)), "has no effect on an object; give it to the constructor"
        )
    if spec.is_own and "options" not in spec.keys and (given := data.pop("options", None)):
        with under("options"):
            options = _read_options(spec, mapping(given, nulls=True))
    if twice := [key for key in options if key in data]:
        raise BadKeyError(twice[0], "is given under options too")
    spec = dataclasses.replace(spec, given=spec.given | options | read_keys(spec.keys, data, True))
    values = {key: spec.get(key) for key in spec.keys} | context
    try:
        constructors.check_relations(spec.parameters, values)
    except ValueError as error:
        raise BadKeyError(*str(error).split(" ", 1)) from None
    for key in spec.given.keys() & spec.parameters.keys():
        for mark in spec.parameters[key].marks:
            if isinstance(mark, Needs) and values.get(mark.other) != mark.value:
                raise BadKeyError(key, f"has an effect only with {mark.other}: {mark.value}")
    return spec


def _read_options(spec: Spec, options: dict[str, Any]) -> dict[str, Any]:
    """A null is passed on. So is a key that is no slip for a known one, for **kwargs."""
    checked = {
        key: value
        for key, value in options.items()
        if key in spec.parameters or difflib.get_close_matches(key, spec.keys, cutoff=0.75)
    }
    return options | read_keys(spec.parameters, checked, partly=True)


def read_part(stage: str, value: Any, default: str | None = None) -> Spec:
    """Read a part: a name, a class or an object, alone or as the `model` among its settings."""
    if isinstance(value, Mapping):
        settings = dict(value)
        with under("model"):
            if (model := settings.pop("model", None) or default) is None:
                raise ValueError("is required")
            spec = read_part(stage, model)
        return with_keys(spec, settings)
    if isinstance(value, str) and not re.fullmatch(r"[^\W\d]\w*(\.[^\W\d]\w*)+", value.strip()):
        names, word = catalogue.built_in(stage), re.sub("[- ]", "_", value.strip().lower())
        if value.startswith("<"):
            raise ValueError("this was an object in Python, which a file cannot give")
        if _ALIASES.get(word, word) not in names:
            choices = [*names, *(alias for alias, name in _ALIASES.items() if name in names)]
            own = f"your own is written my_package.My{stage}"
            raise ValueError(f"{value!r} is not known; {suggest(word, choices)} ({own})")
        path = names[_ALIASES.get(word, word)]
        spec = Spec.of(word, catalogue.outline(path), path)
        if word in _ALIASES:
            spec.parameters = {k: x for k, x in spec.parameters.items() if k not in spec.keys}
        return spec
    kind = catalogue.describe(value.strip()) if isinstance(value, str) else value
    if not catalogue.is_a(kind if isinstance(kind, type) else type(kind), stage):
        raise ValueError(f"{value!r:.80} is no xlsim.{stage}, nor the name of one")
    if isinstance(value, str):
        return Spec.of(value.strip(), kind, value.strip(), is_own=True)
    if isinstance(value, type):
        return Spec.of(f"{value.__module__}.{value.__qualname__}", value, value, is_own=True)
    return Spec.holding(value)


def data_file(value: Any) -> Path:
    """Read a path, which starts in the config's folder."""
    if not isinstance(value, str | Path) or not str(value):
        raise ValueError(f"expected a file name, got {value!r}")
    if (folder := FOLDER.get()) is None:
        return Path(value)
    path = (folder / Path(str(value).replace("\\", "/")).expanduser()).absolute()
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return path
