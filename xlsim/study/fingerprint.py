"""Digests of all that a part computes with: its code as it is in memory, its data and its files.

The walk follows what the code names: bases, functions, globals, closures and imported modules, in
xlsim and in the user's files, but not into other installed libraries. Each item has a digest of its
own, so that a message can say what changed. Comments and unrelated code do not count.
"""

import dataclasses
import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
import psutil

import xlsim
from xlsim.core import ops, weights
from xlsim.core.layer import attributes, is_plain
from xlsim.io.digests import file_digest

_MOST_ENTRIES = 64  # of a list or dictionary, each of which is an item
# To what a decorator, a method, a property or a partial function holds.
_DOORS = ("__wrapped__", "__func__", "__self__", "fget", "func", "args", "keywords")
_STARTED = psutil.Process().create_time()
_LIBRARIES = "site-packages", "dist-packages", sysconfig.get_path("stdlib")


@dataclasses.dataclass
class Fingerprint:
    """A digest for what is used of each of xlsim's modules, and for each item of the user's."""

    ours: dict[str, str] = dataclasses.field(default_factory=dict)
    own: dict[str, str] = dataclasses.field(default_factory=dict)
    modules: set[str] = dataclasses.field(default_factory=set)

    @functools.cached_property
    def digest(self) -> str:
        return _digest([self.ours, self.own])

    def without_state(self, later: "Fingerprint") -> "Fingerprint":
        """Leave out what a call has changed: counters, caches and logs."""
        moved = {name for name, x in self.own.items() if later.own.get(name) != x}
        grown = tuple(name.removesuffix("length]") for name in moved if name.endswith("[length]"))
        own = {k: x for k, x in self.own.items() if k not in moved and not k.startswith(grown)}
        return dataclasses.replace(self, own=own)


def fingerprint(name: str, root: Any, *more: type) -> Fingerprint:
    """Walk a part or a class, and ``more`` classes.

    Raises:
        ValueError: A file was edited after its code was loaded, so that the old code would run.
    """
    walk = _Walk((root if isinstance(root, type) else type(root)).__module__)
    for start in (root, *more):
        walk.visit(name, start, is_own=True)
    for item in walk.assigned & set(walk.variables):  # a variable that the code itself sets
        for key in walk.variables[item]:
            walk.found.own.pop(key, None)
    modules = defaultdict(list)
    for item, digest in sorted(walk.found.ours.items()):
        module = item
        while module and module not in sys.modules:
            module = module.rpartition(".")[0]
        modules[module or "xlsim"].append(digest)
    return dataclasses.replace(walk.found, ours={k: _digest(x) for k, x in modules.items()})


class _Walk:
    def __init__(self, module: str) -> None:
        self.packages = ("xlsim", module.partition(".")[0])
        self.found = Fingerprint()
        self.seen: dict[Any, Any] = {}
        self.assigned: set[str] = set()
        self.variables: dict[str, list[str]] = {}
        self.source = functools.cache(_source)  # one look at each file for a walk

    def note(self, name: str, content: Any, is_own: bool) -> None:
        table = self.found.own if is_own else self.found.ours
        while name in table:  # two classes of one name, say
            name += "'"
        table[name] = _digest(content)

    def follows(self, module: str | None) -> bool:
        """Whether a module is xlsim's or the user's."""
        if (module or "").partition(".")[0] in self.packages:
            return True
        file = getattr(sys.modules.get(module or ""), "__file__", None)
        if file is None:
            return module is not None and module not in sys.builtin_module_names
        return not any(place in file for place in _LIBRARIES)

    def visit(self, name: str, value: Any, is_own: bool) -> None:
        if ops.is_tensor(value):
            if type(value).__name__ != "SymbolicTensor":
                self.note(name, ops.to_numpy(value), is_own)
        elif value is None or is_plain(value) or isinstance(value, Path):
            self.note(name, value, is_own)
            if is_own and isinstance(value, str | Path) and _is_file(value):
                self.note(f"the file {value}", file_digest(Path(value)), is_own)
        elif isinstance(value, tuple):
            self.entries(name, dict(enumerate(value)), is_own)
        elif id(value) not in self.seen:
            self.seen[id(value)] = value
            self.inspect(name, value, is_own)

    def inspect(self, name: str, value: Any, is_own: bool) -> None:
        if isinstance(value, types.FunctionType):
            self.function(name, value)
        elif isinstance(value, type):
            self.kind(value)
        elif isinstance(value, list | dict):
            self.entries(name, value if isinstance(value, dict) else dict(enumerate(value)), is_own)
        elif isinstance(value, keras.layers.Layer):
            self.layer(name, value)
        elif not isinstance(value, types.ModuleType):
            for door in _DOORS if callable(value) or hasattr(value, "__get__") else ():
                if (inner := getattr(value, door, None)) is not None:
                    self.visit(f"{name}.{door}", inner, is_own)
            if self.follows(type(value).__module__):
                self.kind(type(value))
                self.entries(name, getattr(value, "__dict__", {}), is_own)

    def entries(self, name: str, entries: dict[Any, Any], is_own: bool) -> None:
        self.note(f"{name}[length]", len(entries), is_own)
        if len(entries) > _MOST_ENTRIES:
            self.note(f"{name}[...]", [_digest(x) for x in entries.values() if is_plain(x)], is_own)
            return
        for key, value in list(entries.items()):
            if is_plain(key) and (is_own or not isinstance(value, float)):  # ours may be rounded
                self.visit(f"{name}[{key}]", value, is_own)

    def layer(self, name: str, layer: Any) -> None:
        """A layer's class and attributes, and the weights of all within it."""
        self.kind(type(layer))
        if type(layer).__name__ == "DropCounter":
            return
        if self.follows(type(layer).__module__):
            for key, value in attributes(layer).items():
                if key != "compilable":
                    self.visit(f"{name}.{key}", value, True)
        for index, inner in enumerate(weights.inside(layer)):
            self.visit(f"{name}, layer {index}", inner, True)
        for index, weight in enumerate(layer.weights):
            if weight.name != "next_drop":
                self.visit(f"{name}, weight {index} ({weight.name})", weight, True)

    def kind(self, cls: type) -> None:
        for base in cls.__mro__:
            if (id(base), "class") not in self.seen and self.follows(base.__module__):
                self.seen[id(base), "class"] = base
                is_own = self.enter(base.__module__)
                name = f"{base.__module__}.{base.__qualname__}"
                members = {
                    key: value
                    for key, value in sorted(vars(base).items())
                    if isinstance(value, types.FunctionType) or not key.startswith(("__", "_abc_"))
                }
                methods = [key for key, value in members.items() if callable(value)]
                self.note(name, [[x.__qualname__ for x in base.__bases__], methods], is_own)
                for key, value in members.items():
                    self.variable(name, key, value, is_own)

    def function(self, path: str, function: types.FunctionType) -> None:
        module, code = function.__globals__.get("__name__"), function.__code__
        is_named = "<" not in code.co_qualname  # lambdas and inner functions share their names
        name = f"{module}.{code.co_qualname}" if is_named else path
        if wrapped := getattr(function, "__wrapped__", None):
            self.visit(f"{name}.__wrapped__", wrapped, False)
        if not self.follows(module):
            return
        is_own = self.enter(str(module), code)
        self.note(name, _code(code), is_own)
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        if defaults:
            self.visit(f"{name}, default", tuple(defaults), is_own)
        for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if "empty" not in repr(cell)[-8:] and (is_own or callable(cell.cell_contents)):
                self.variable(name, key, cell.cell_contents, is_own)

        names, stored, imports = _names(code)
        self.assigned |= stored if is_own else set()
        scopes = [(str(module), function.__globals__)]
        package = function.__globals__.get("__package__")
        for imported in imports:
            for full in (imported, f"{package}.{imported}"):
                if full in sys.modules and self.follows(full) and is_own:
                    scopes.append((full, vars(sys.modules[full])))
        for owner, scope in scopes:  # grows by the modules that it meets
            for key in names:
                is_lazy = owner == "xlsim" and key in xlsim.__all__ and key[0].isupper()
                value = getattr(xlsim, key) if is_lazy else scope.get(key, scope)
                if isinstance(value, types.ModuleType):
                    if self.follows(value.__name__) and value.__name__ not in dict(scopes):
                        scopes.append((value.__name__, vars(value)))
                elif value is not scope and (owner, key) not in self.seen:
                    self.seen[owner, key] = None
                    self.variable(owner, key, value, self.enter(owner))

    def variable(self, owner: str, key: str, value: Any, is_own: bool) -> None:
        self.variables.setdefault(key, []).extend([f"{owner}.{key}"] * is_plain(value))
        self.visit(f"{owner}.{key}", value, is_own)

    def enter(self, module: str, code: types.CodeType | None = None) -> bool:
        """Make sure that a module is as its file is, and return whether it is the user's."""
        spec = getattr(sys.modules.get(module), "__spec__", None)
        if spec and spec.origin and (source := self.source(spec.origin)):
            file, now, edited = source
            is_stale = vars(spec).setdefault("first_digest", now) != now
            if code and code.co_filename == spec.origin and edited > _STARTED:
                is_stale |= _code(code) not in _compiled(file, now)
            if is_stale and module != "__main__":
                raise ValueError(
                    f"{file} was edited after this process imported it, so the old code would "
                    "run; restart Python, or reload the module and make its parts again"
                )
        is_own = module.partition(".")[0] != "xlsim"
        self.found.modules |= {module} if is_own else set()
        return is_own


def _source(name: str) -> tuple[Path, str, float] | None:
    """A Python file's path, digest and time of the last edit; None for any other origin."""
    if not (name.endswith(".py") and _is_file(name)):
        return None
    file = Path(name)
    return file, file_digest(file), file.stat().st_mtime


def _is_file(name: str | Path) -> bool:
    try:
        return Path(name).is_file()
    except (OSError, ValueError):
        return False


def _digest(content: Any) -> str:
    if isinstance(content, np.ndarray) and not content.dtype.hasobject:
        content = content.dtype.name, content.shape, hashlib.sha256(content.tobytes()).digest()
    return hashlib.sha256(repr(content).encode()).hexdigest()[:12]


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _nested(inner)


@functools.lru_cache(maxsize=4096)
def _code(code: types.CodeType) -> str:
    """The digest of what a function does, wherever it stands and whatever its docstring says."""
    steps = []
    for step in dis.get_instructions(code):
        value = step.argval
        if inspect.iscode(value):
            value = _code(value)
        elif isinstance(value, frozenset):
            value = sorted(map(repr, value))
        elif step.opname == "KW_NAMES":
            value = code.co_consts[step.arg or 0]
        steps.append((step.opname, value))
    return _digest([code.co_varnames, steps])


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[list[str], set[str], list[str]]:
    """The names that a function uses, those that it assigns outside itself, and its imports."""
    steps = [step for inner in _nested(code) for step in dis.get_instructions(inner)]
    stored = {x.argval for x in steps if x.opname in ("STORE_GLOBAL", "STORE_ATTR")}
    imports = [x.argval for x in steps if x.opname in ("IMPORT_NAME", "IMPORT_FROM")]
    return sorted({name for inner in _nested(code) for name in inner.co_names}), stored, imports


@functools.lru_cache(maxsize=64)
def _compiled(file: Path, _digest_of_it: str) -> set[str]:
    return set(map(_code, _nested(compile(file.read_bytes(), file, "exec", dont_inherit=True))))
