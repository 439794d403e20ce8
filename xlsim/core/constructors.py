"""What a constructor's signature says of its settings, and the check of its arguments by that."""

import contextlib
import dataclasses
import functools
import inspect
import operator
import types
from collections.abc import Mapping
from typing import Annotated, Any, Self, Union, get_args, get_origin

from xlsim.core.settings import AtMost, Needs, Setting

REQUIRED = inspect.Parameter.empty


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One named argument of a constructor.

    Attributes:
        kind: Its type, without None.
        optional: Whether it may be None.
        setting: Its unit and limits, if it states any.
        marks: Its annotations that tie it to other arguments.
        inherited: Whether it reaches a base class through ``**kwargs``.
    """

    default: Any
    kind: Any
    optional: bool
    setting: Setting | None
    marks: tuple[AtMost | Needs, ...]
    inherited: bool = False

    def check(self, name: str, value: Any) -> Any:
        if self.setting is None or (value is None and self.optional):
            return value
        return self.setting.check(name, value)


@functools.lru_cache(maxsize=256)
def declared(function: Any) -> dict[str, Parameter]:
    """The named arguments of a constructor, after ``self``."""
    scope = getattr(inspect.unwrap(function), "__globals__", {})
    after_self = list(inspect.signature(function).parameters.values())[1:]
    return {
        parameter.name: _parameter(parameter, scope)
        for parameter in after_self
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


@functools.lru_cache(maxsize=256)
def takes_more(function: Any) -> bool:
    """Whether a function has ``**kwargs``."""
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(function).parameters.values())


def parameters(cls: type) -> dict[str, Parameter]:
    """The arguments of a class, with those that it passes on to its bases up to xlsim's layer."""
    found: dict[str, Parameter] = {}
    inherited = False
    for base in cls.__mro__[:-1]:  # all but ``object``
        if constructor := vars(base).get("__init__"):
            for name, parameter in declared(constructor).items():
                found.setdefault(name, dataclasses.replace(parameter, inherited=inherited))
            if not takes_more(constructor) or base.__module__ == "xlsim.core.layer":
                break
            inherited = True
    return found


def check_relations(known: Mapping[str, Parameter], values: Mapping[str, Any]) -> None:
    """Raise ``ValueError`` if one of ``values`` exceeds another that is its limit."""
    scope = types.SimpleNamespace(**values)
    for name, value in values.items():
        marks = known[name].marks if name in known else ()
        for mark in marks:
            if not isinstance(mark, AtMost):
                continue
            # The other argument may be absent or of a wrong type, which has its own message.
            with contextlib.suppress(AttributeError, TypeError):
                limit = operator.attrgetter(mark.other)(scope)
                if value > limit:
                    other = mark.other.split(".")[-1]
                    raise ValueError(f"{name} must be at most {other}, {limit:g}, got {value:g}")


def checked(known: Mapping[str, Parameter], values: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments ``values`` as plain Python ones, if all are within their limits."""
    plain = {k: known[k].check(k, x) if k in known else x for k, x in values.items()}
    check_relations(known, plain)
    return plain


def _parameter(parameter: inspect.Parameter, scope: dict[str, Any]) -> Parameter:
    """Take an annotation apart, through any layers of ``Annotated[...]`` and ``... | None``."""
    kind = parameter.annotation
    optional = parameter.default is None
    if isinstance(kind, str):  # from __future__ import annotations
        with contextlib.suppress(NameError, AttributeError, SyntaxError):
            kind = eval(kind, scope)
    notes: list[Any] = []
    while True:
        inner = get_args(kind)
        if get_origin(kind) is Annotated:
            kind, *further_notes = inner
            notes += further_notes
        elif get_origin(kind) in (Union, types.UnionType) and type(None) in inner:
            others = [x for x in inner if x is not type(None)]
            kind = others[0] if len(others) == 1 else Any
            optional = True
        else:
            break
    marks = tuple(note for note in notes if isinstance(note, AtMost | Needs))
    setting = next((x for x in notes if isinstance(x, Setting) and x not in marks), None)
    return Parameter(parameter.default, kind, optional, setting, marks)


@dataclasses.dataclass(frozen=True)
class Settings:
    """Base of the frozen dataclasses that describe an array or a piece of a channel.

    Their fields are checked as a layer's arguments are. Keras can save them, though they do not
    import it.
    """

    def __post_init__(self) -> None:
        for name, value in checked(parameters(type(self)), vars(self)).items():
            object.__setattr__(self, name, value)

    def changed(self, **values: Any) -> Self:
        """A copy in which only these fields are checked anew, so that no warning comes twice."""
        other = object.__new__(type(self))
        vars(other).update(vars(self) | checked(parameters(type(self)), values))
        return other

    def get_config(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**config)
