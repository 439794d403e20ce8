"""Parts by name. A `Spec` is a part as a config gives it; only making it loads a back end."""

import dataclasses
import functools
import hashlib
import importlib
import inspect
import re
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import xlsim
from xlsim.core import constructors
from xlsim.core.constructors import REQUIRED, Parameter, Settings
from xlsim.io.digests import data_digest, file_digest
from xlsim.study.outline import OpaqueError, outline

SUPPLIED = ("array", "precision", "seed")  # arguments that a study gives to every part
_UNSHOWN = ("name", "trainable", "array", "precision")


@functools.cache
def built_in(stage: str) -> dict[str, str]:
    """The public subclasses of a base class: "near_field" for `NearFieldChannel`, and so on."""
    found = {}
    for name, module in xlsim._MODULES.items():
        source = Path(xlsim.__file__).parents[1] / f"{module.replace('.', '/')}.py"
        if name != stage and name[0].isupper() and source.is_file():
            try:
                if is_a(outline(f"{module}.{name}"), stage):
                    words = re.sub(
                        r"(?<=[a-z])(?=[A-Z])", "_", re.sub(f"({stage}|Selection)$", "", name)
                    )
                    found[words.lower()] = f"{module}.{name}"
            except OpaqueError:
                continue  # no layer of ours
    return found


def is_a(kind: type, stage: str) -> bool:
    """Whether a class, or its outline, comes from the public base class called `stage`."""
    return any(x.__name__ == stage and x.__module__.startswith("xlsim.") for x in kind.__mro__)


def describe(path: str) -> type:
    """The class with a dotted name or, if that would load the back end, its outline."""
    if "keras" not in sys.modules:
        try:
            return outline(path)
        except (OpaqueError, SyntaxError, TypeError):
            pass  # the import explains it, or does what the outline could not
    return load(path)


def load(path: str) -> type:
    """Import the class with a dotted name. Whatever goes wrong is a `ValueError` with its place."""
    module, _, name = path.rpartition(".")
    try:
        found = getattr(importlib.import_module(module), name, None)
    except SyntaxError as error:
        raise ValueError(f"{error.filename}, line {error.lineno}: {error.msg}") from error
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            cure = "install it, or put it beside the config"
            raise ValueError(f"there is no module {error.name!r}; {cure}") from error
        frames = [x for x in traceback.extract_tb(error.__traceback__) if x.name == "<module>"]
        place = f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else module
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error
    if not isinstance(found, type):
        raise ValueError(f"the module {module} has no class called {name}")
    return found


@dataclasses.dataclass(eq=False)
class Spec:
    """A part, or an array or another group of settings.

    Attributes:
        name: As a config writes it.
        parameters: Those of its constructor.
        source: Its class, or the dotted name of that; None for an object that the user made.
        given: The checked values of the keys that the config has.
        supplied: What the study offers it beside them.
        instance: The object that runs, if it is the user's own.
        address: Tells apart two objects of the user's with one name, also on a worker.
        is_inner: Whether it is a part that is an argument of another.
        code: Its fingerprint, once a run has taken it.
    """

    name: str
    parameters: dict[str, Parameter]
    source: str | Callable[..., Any] | None
    is_own: bool = False
    takes_draws: bool = False
    given: dict[str, Any] = dataclasses.field(default_factory=dict)
    supplied: dict[str, Any] = dataclasses.field(default_factory=dict)
    instance: Any = None
    address: int | None = None
    is_inner: bool = False
    code: Any = None

    @classmethod
    def of(cls, name: str, kind: type, source: str | type | None, is_own: bool = False) -> "Spec":
        """The spec, with no values yet, of a class or its outline."""
        bases = [x for x in kind.__mro__ if not x.__module__.startswith(("xlsim.", "keras."))]
        methods = [x for base in bases for x in vars(base).values() if inspect.isfunction(x)]
        takes_draws = any("draws" in inspect.signature(x).parameters for x in methods)
        return cls(name, constructors.parameters(kind), source, is_own, takes_draws)

    @classmethod
    def holding(cls, instance: Any) -> "Spec":
        """The spec of an object."""
        spec = cls.of(f"<{plain(instance)}>", type(instance), None, is_own=True)
        spec.instance, spec.address = instance, id(instance)
        return spec

    @property
    def keys(self) -> dict[str, Parameter]:
        """The arguments that a config may give."""
        return {k: x for k, x in self.parameters.items() if k not in SUPPLIED and self.source}

    @property
    def with_inner(self) -> list["Spec"]:
        """Itself, and the parts within it."""
        inner = (x for x in self.given.values() if isinstance(x, Spec) and x.is_inner)
        return [self, *(part for x in inner for part in x.with_inner)]

    @property
    def is_random(self) -> bool:
        """Whether it, or a group of settings in it, draws random numbers."""
        inner = [x for x in self.given.values() if isinstance(x, Spec | Settings)]
        if self.instance is not None:
            return bool(getattr(self.instance, "is_random", False))
        has_seed = "seed" in self.parameters or any(hasattr(x, "seed") for x in inner)
        return has_seed or self.takes_draws or any(getattr(x, "is_random", 0) for x in inner)

    @property
    def key(self) -> str:
        """The same for two specs that make the same part."""
        return data_digest([self.name, self.address, plain(self.arguments(), True)])

    def get(self, name: str, otherwise: Any = None) -> Any:
        """The value of a setting, if the part has it."""
        default = self.parameters[name].default if name in self.parameters else REQUIRED
        written = self.given.get(name, otherwise if default is REQUIRED else default)
        return getattr(self.instance, name, written)

    def settings(self, identity: bool = False, defaults: bool = False) -> dict[str, Any]:
        """The values as plain data. An `identity` leaves out those that are xlsim's defaults."""
        usual = {} if self.is_own else {name: x.default for name, x in self.keys.items()}
        values = (usual if defaults else {}) | self.given
        return {
            name: plain(value, identity, defaults)
            for name, value in values.items()
            if (self.is_own or value is not None) and value is not REQUIRED
            if not (identity and name in usual and value == usual[name])
        }

    def written(self, identity: bool, defaults: bool = False) -> dict[str, Any]:
        """The mapping from which a config gives this part."""
        found = self.settings(identity, defaults)
        return {"model": self.name} | ({"options": found} if self.is_own and found else found)

    def arguments(self) -> dict[str, Any]:
        """What its constructor is called with. A group of settings is still a spec."""
        taken = {k: x for k, x in self.supplied.items() if k in self.parameters}
        if self.takes_draws or any(isinstance(x, Spec) for x in self.given.values()):
            taken |= {k: x for k, x in self.supplied.items() if k == "seed"}
        return taken | self.given

    def build(self) -> Any:
        """Make the part, unless there is one."""
        if self.instance is not None:
            return self.instance
        kind = load(self.source) if isinstance(self.source, str) else self.source
        assert kind is not None
        arguments = self.arguments()
        for name, inner in self.given.items():
            if isinstance(inner, Spec):
                arguments[name] = dataclasses.replace(inner, supplied=self.supplied).build()
        seed = None if "seed" in self.parameters else arguments.pop("seed", None)
        try:
            inspect.signature(kind.__init__).bind(None, **arguments)
        except TypeError as error:
            raise ValueError(f"{self.name}: {error}") from None
        part = kind(**arguments)
        if seed is not None and self.takes_draws:
            part.seed = seed
        return part


def plain(value: Any, identity: bool = False, defaults: bool = False) -> Any:
    """A value as JSON can hold it. In an `identity` a file stands by its content."""
    if isinstance(value, Spec):
        return (value.written if value.is_inner else value.settings)(identity, defaults)
    if isinstance(value, Path):
        is_digest = value.name.startswith("sha256:")
        return (
            (value.name if is_digest else f"sha256:{file_digest(value)}")
            if identity
            else str(value)
        )
    if isinstance(value, dict):
        return {str(key): plain(x, identity, defaults) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [plain(x, identity, defaults) for x in value]
    if isinstance(value, np.ndarray):
        return f"array {hashlib.sha256(value.tobytes()).hexdigest()[:8]}"
    if isinstance(value, float):
        return float(value)
    if value is None or isinstance(value, int | str):
        return value
    made = vars(value) if isinstance(value, Settings) else {}
    made = made | {"offsets": value.places} if "offsets" in made else made  # they may be trained
    made = value.arguments() if is_a(type(value), "Layer") else made
    shown = [f"{k}={plain(x)}" for k, x in made.items() if k not in _UNSHOWN]
    return f"{getattr(value, '__qualname__', type(value).__qualname__)}({', '.join(shown)})"
