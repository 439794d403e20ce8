"""Read a class's constructor from its source, since importing the class would load a back end.

The outline of a class has its name, its bases and the signatures of its methods, but no code.
``constructors.parameters`` reads it as it would the class itself.
"""

import ast
import contextlib
import dataclasses
import functools
import importlib
import importlib.machinery
import inspect
import re
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from xlsim.core.settings import Setting

# These load no back end, and so are imported for real.
_LIGHT = (
    *("typing", "math"),
    *("xlsim.core.settings", "xlsim.core.constructors", "xlsim.core.units", "xlsim.geometry.base"),
)
UNKNOWN = type("Unknown", (), {"__repr__": lambda _: "..."})()  # a default that only code can give


class OpaqueError(Exception):
    """What a name stands for cannot be seen without running its module."""


def outline(path: str) -> type:
    """The outline of the class with a dotted name.

    Raises:
        OpaqueError: The source does not show it.
        SyntaxError: A module on the way is not valid Python.
    """
    module, _, name = path.rpartition(".")
    if not isinstance(found := _member(_module(module), name), type):
        raise OpaqueError(path)
    return found


def _module(name: str) -> Any:
    if name in _LIGHT:
        return importlib.import_module(name)
    places = [str(Path(__file__).parents[2])] if name.partition(".")[0] == "xlsim" else sys.path
    for part in name.split("."):
        spec = importlib.machinery.PathFinder.find_spec(part, places)
        if spec is None or part in ("keras", "tensorflow", "torch", "sionna", "numpy"):
            raise OpaqueError(name)
        places = list(spec.submodule_search_locations or ())
    if not (spec and spec.origin and spec.origin.endswith(".py")):
        raise OpaqueError(name)
    # Our own source stays as it was first read, like the code that runs. A user's may be edited.
    return _ours(name, spec.origin) if name.startswith("xlsim") else _Module(name, spec.origin)


def _member(module: Any, name: str) -> Any:
    try:
        return getattr(module, name)
    except (AttributeError, RecursionError):
        raise OpaqueError(name) from None


class _Module:
    """A module whose top-level names are worked out when they are asked for."""

    def __init__(self, name: str, file: str) -> None:
        self.__name, self.__is_package = name, file.endswith("__init__.py")
        self.__statements = dict(_definitions(ast.parse(Path(file).read_bytes(), file).body))

    def __getitem__(self, name: str) -> Any:
        if name not in self.__statements:
            raise KeyError(name)  # `eval` goes on to the builtins
        return getattr(self, name)

    def __getattr__(self, name: str) -> Any:
        node, target = self.__statements.get(name, (None, ""))
        value: Any = UNKNOWN
        if isinstance(node, ast.ImportFrom):
            package = self.__name.rsplit(".", max(node.level - self.__is_package, 0))[0]
            source = ".".join(filter(None, [package if node.level else None, node.module]))
            is_self = source == self.__name
            value = _module(f"{source}.{target}") if is_self else _member(_module(source), target)
        elif isinstance(node, ast.Import):
            value = _module(target)
        elif isinstance(node, ast.ClassDef):
            value = self.__class(node)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            value = self.__value(node.value)
        elif node is None:
            value = _module(f"{self.__name}.{name}")
        setattr(self, name, value)
        return value

    def __value(self, node: Any) -> Any:
        """The value of an expression that calls nothing but the kinds of setting."""
        for call in ast.walk(node):
            if isinstance(call, ast.Call):
                callee = self.__value(call.func)
                if not (isinstance(callee, type) and issubclass(callee, Setting)):
                    raise OpaqueError(ast.unparse(call))
        try:
            return eval(compile(ast.Expression(node), self.__name, "eval"), {}, self)  # type: ignore[arg-type]
        except (NameError, TypeError, AttributeError) as error:
            raise OpaqueError(str(error)) from None

    def __guess(self, node: Any, otherwise: Any) -> Any:
        if node is not None:
            with contextlib.suppress(OpaqueError):
                return self.__value(node)
            return otherwise
        return inspect.Parameter.empty

    def __annotation(self, node: Any) -> Any:
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            node = ast.parse(node.value, mode="eval").body
        return self.__guess(node, Any)

    def __class(self, node: ast.ClassDef) -> type:
        is_root = self.__name == "xlsim.core.layer"  # its bases are those of Keras
        bases = () if is_root else tuple(map(self.__value, node.bases))
        members: dict[str, Any] = {"__module__": self.__name}
        for method in node.body:
            if isinstance(method, ast.FunctionDef) and not re.match("__(?!init__)", method.name):
                members[method.name] = self.__stub(method)
        if not any("dataclass" in ast.unparse(x) for x in node.decorator_list):
            return types.new_class(node.name, bases, exec_body=lambda body: body.update(members))
        fields = [
            (ast.unparse(x.target), self.__annotation(x.annotation), self.__guess(x.value, UNKNOWN))
            for x in node.body
            if isinstance(x, ast.AnnAssign)
        ]
        made = dataclasses.make_dataclass(node.name, fields, bases=bases, frozen=True)
        made.__module__ = self.__name
        return made

    def __stub(self, node: ast.FunctionDef) -> Any:
        def stub() -> None: ...

        given, kind = node.args, inspect.Parameter
        first = [*given.posonlyargs, *given.args]
        defaults = [None] * (len(first) - len(given.defaults)) + given.defaults + given.kw_defaults
        listed = [kind(x.arg, kind.KEYWORD_ONLY) for x in first + given.kwonlyargs]
        if node.name == "__init__":
            listed = [
                p.replace(
                    default=self.__guess(value, UNKNOWN), annotation=self.__annotation(x.annotation)
                )
                for p, x, value in zip(listed, first + given.kwonlyargs, defaults, strict=True)
            ]
        listed += [kind(given.kwarg.arg, kind.VAR_KEYWORD)] if given.kwarg else []
        stub.__signature__ = inspect.Signature(listed)  # type: ignore[attr-defined]
        return stub


_ours = functools.cache(_Module)


def _definitions(body: list[ast.stmt]) -> Iterator[tuple[str, tuple[ast.stmt, Any]]]:
    """Each name that a module binds, with its statement and what it imports."""
    for node in body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef):
            yield node.name, (node, None)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                target = alias.name if alias.asname else alias.name.partition(".")[0]
                yield alias.asname or target, (node, target)
        elif isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            yield from ((x.id, (node, None)) for x in targets if isinstance(x, ast.Name))
        elif isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test):
            yield from _definitions(node.body)
