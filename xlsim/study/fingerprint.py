"""Digests of all that a part computes with: its code as it is in memory, and its data.

A walk follows what the code names: bases, functions, globals, closures and imported modules, in
xlsim and in the user's files. Each item has a digest of its own, so that a message can say what
changed. Comments and unrelated code do not count.

The walk does not enter other libraries, and cannot know what a call will read. Wherever the user's
code reaches beyond its data and the usual numerical libraries, the fingerprint says so in `unseen`.
"""

import dataclasses
import dis
import functools
import hashlib
import inspect
import os
import re
import sys
import sysconfig
import types
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
import psutil

import xlsim
from xlsim.core import ops, weights
from xlsim.core.layer import attributes, is_plain
from xlsim.core.randomness import DropCounter
from xlsim.io.digests import file_digest

# Libraries whose results follow from their arguments, but for the functions of `_READS_OUTSIDE`.
_BACK_ENDS = {"keras", "tensorflow", "torch", "sionna"}
_SELF_CONTAINED = _BACK_ENDS | {
    *("numpy", "scipy", "pandas", "math", "cmath", "random", "builtins", "abc", "collections"),
    *("copy", "dataclasses", "enum", "functools", "itertools", "operator", "types", "typing"),
    *("logging", "warnings"),
}
# Names that read files, or that look things up in a way that the walk cannot follow.
_READS_OUTSIDE = re.compile(
    r"(^|_)(open|read|load)|from_?file|get_file|genfromtxt|fromregex|memmap|ExcelFile|HDFStore"
    r"|[Dd]ataset|DataSource|^(io|input|eval|exec|getattr|globals|vars|__import__|__dict__)$"
)
# The attributes in which a decorator, a method, a property or a partial function holds its work.
_WRAPPED = ("__wrapped__", "__func__", "__self__", "fget", "func", "args", "keywords")
_MOST_ITEMS = 64  # a longer list or dictionary has one digest for all its entries
_LIBRARY_FOLDERS = ("site-packages", "dist-packages", sysconfig.get_path("stdlib"))
_PROCESS_START = psutil.Process().create_time()


@dataclasses.dataclass
class Fingerprint:
    """What a part computes with.

    Attributes:
        ours: A digest for what is used of each of xlsim's modules.
        own: A digest for each item of the user's code and data.
        modules: The user's modules that it needs.
        unseen: What its calls may depend on beyond these, such as "loadtxt" or "os".
        unseen_when_made: The same for constructors, whose results are seen as attributes.
        holds_generator: Whether it holds a generator of random numbers.
        has_state: Whether items are left out of `own`, because calls change them.
    """

    ours: dict[str, str] = dataclasses.field(default_factory=dict)
    own: dict[str, str] = dataclasses.field(default_factory=dict)
    modules: set[str] = dataclasses.field(default_factory=set)
    unseen: set[str] = dataclasses.field(default_factory=set)
    unseen_when_made: set[str] = dataclasses.field(default_factory=set)
    holds_generator: bool = False
    has_state: bool = False

    @functools.cached_property
    def digest(self) -> str:
        return _digest([self.ours, self.own])

    def without_state(self, later: "Fingerprint") -> "Fingerprint":
        """Leave out what a call has changed: counters, caches and logs."""
        changed = {name for name, digest in self.own.items() if later.own.get(name) != digest}
        grown = tuple(x.removesuffix("length]") for x in changed if x.endswith("[length]"))
        steady = {
            name: digest
            for name, digest in self.own.items()
            if name not in changed and not name.startswith(grown)
        }
        return dataclasses.replace(self, own=steady, has_state=steady != later.own)


def fingerprint(name: str, root: Any, *more: Any) -> Fingerprint:
    """Walk a part or a class, and `more` classes or functions.

    Raises:
        ValueError: A file was edited after its code was loaded, so that the old code would run.
    """
    root_class = root if isinstance(root, type) else type(root)
    walk = _CodeWalk(root_class.__module__)
    for start in (root, *more):
        walk.visit(name, start, is_own=True)
    walk.visit_constructors()
    return dataclasses.replace(walk.found, ours=_by_module(walk.found.ours))


def state_of(parts: Iterable[Any]) -> Fingerprint:
    """Walk only the data that some parts hold, and not their code."""
    walk = _DataWalk("xlsim")
    for index, part in enumerate(parts):
        walk.visit(str(index), part, is_own=True)
    return walk.found


def _by_module(items: dict[str, str]) -> dict[str, str]:
    """Join the digests of xlsim's items into one for each module."""
    digests = defaultdict(list)
    for item, digest in sorted(items.items()):
        module = item
        while module and module not in sys.modules:
            module = module.rpartition(".")[0]
        digests[module or "xlsim"].append(digest)
    return {module: _digest(listed) for module, listed in digests.items()}


class _DataWalk:
    """Notes a digest for each value that it meets. `is_own` is false within xlsim's own code."""

    def __init__(self, root_module: str) -> None:
        self.packages = ("xlsim", _package(root_module))
        self.found = Fingerprint()
        self.seen: dict[Any, Any] = {}  # holds the objects too, so that no id is used again

    def visit_function(self, path: str, function: types.FunctionType) -> None:
        """Code is left to `_CodeWalk`."""

    def visit_class(self, cls: type, is_of_a_layer: bool = False) -> None:
        """Code is left to `_CodeWalk`."""

    def note(self, name: str, content: Any, is_own: bool) -> None:
        table = self.found.own if is_own else self.found.ours
        while name in table:  # two classes of one name, say
            name += "'"
        table[name] = _digest(content)

    def follows(self, module: str | None) -> bool:
        """Return whether a module is xlsim's or the user's, and not another library's."""
        if module is None or module in sys.builtin_module_names:
            return False
        if _package(module) in self.packages:
            return True
        file = getattr(sys.modules.get(module), "__file__", None)
        return file is None or not any(folder in file for folder in _LIBRARY_FOLDERS)

    def note_use(self, module: str | None, name: str = "") -> None:
        """Note that the user's code uses a library, or a name in it."""
        path = f"{module}.{name}".strip(".")
        if _package(module) not in _SELF_CONTAINED or _READS_OUTSIDE.search(name) or ".io." in path:
            self.found.unseen.add(path)

    def visit(self, name: str, value: Any, is_own: bool) -> None:
        if ops.is_tensor(value):
            if type(value).__name__ != "SymbolicTensor":
                self.note(name, ops.to_numpy(value), is_own)
        elif isinstance(value, np.memmap):  # it may be of any size
            self.found.unseen.add(name)
        elif isinstance(value, np.ndarray | np.generic) and value.dtype.hasobject:
            self.visit_entries(name, enumerate(np.ravel(value).tolist()), is_own)
        elif value is None or is_plain(value) or isinstance(value, bytes | Path):
            self.note(name, value, is_own)
            if is_own and isinstance(value, str | Path):
                self.visit_path(value)
        elif isinstance(value, tuple):
            self.visit_container(name, value, is_own)
        elif id(value) not in self.seen:
            self.seen[id(value)] = value
            self.visit_object(name, value, is_own)

    def visit_path(self, path: str | Path) -> None:
        """A text that names a file counts with the file's content."""
        if os.path.isfile(path):  # noqa: PTH113, since it takes any text
            self.note(f"the file {path}", file_digest(Path(path)), is_own=True)
        elif isinstance(path, Path):
            self.found.unseen.add(str(path))

    def visit_object(self, name: str, value: Any, is_own: bool) -> None:
        if isinstance(value, types.FunctionType):
            self.visit_function(name, value)
            if is_own and not self.follows(value.__globals__.get("__name__")):
                self.visit_library_code(name, value)
        elif isinstance(value, type):
            self.visit_class(value)
            if is_own and not self.follows(value.__module__):
                self.visit_library_code(name, value)
        elif isinstance(value, list | dict | set | frozenset):
            self.visit_container(name, value, is_own)
        elif isinstance(value, keras.layers.Layer):
            self.visit_layer(name, value)
        elif isinstance(value, types.ModuleType):  # held as data, so what it is used for is unknown
            if is_own and _package(value.__name__) != "xlsim":
                self.note_use(value.__name__)
        else:
            self.visit_instance(name, value, is_own)

    def visit_container(self, name: str, value: Any, is_own: bool) -> None:
        if self.follows(type(value).__module__):
            self.visit_class(type(value))
        if isinstance(value, dict):
            self.visit_entries(name, value.items(), is_own)
        else:
            is_unordered = isinstance(value, set | frozenset)
            entries = sorted(value, key=repr) if is_unordered else value
            self.visit_entries(name, enumerate(entries), is_own)

    def visit_entries(self, name: str, entries: Iterable[tuple[Any, Any]], is_own: bool) -> None:
        entries = list(entries)
        self.note(f"{name}[length]", len(entries), is_own)
        if not is_own:
            for key, value in entries[:_MOST_ITEMS]:
                if is_plain(key) and not isinstance(value, float):  # a table may differ by rounding
                    self.visit(f"{name}[{key}]", value, is_own)
        elif len(entries) <= _MOST_ITEMS and all(is_plain(key) for key, _ in entries):
            for key, value in entries:
                self.visit(f"{name}[{key}]", value, is_own)
        else:
            self.visit_as_one(f"{name}[...]", (x for entry in entries for x in entry))

    def visit_as_one(self, name: str, values: Iterable[Any]) -> None:
        """Note one digest for all that is found in some values of the user's."""
        items, self.found.own = self.found.own, {}
        for index, value in enumerate(values):
            self.visit(str(index), value, is_own=True)
        joined, self.found.own = self.found.own, items
        self.note(name, joined, is_own=True)

    def visit_layer(self, name: str, layer: Any) -> None:
        """Visit a layer's class and attributes, the layers within it, and its weights."""
        self.visit_class(type(layer), is_of_a_layer=True)
        if isinstance(layer, DropCounter):
            return
        is_followed = self.follows(type(layer).__module__)
        if not is_followed:
            self.visit_library_code(name, type(layer))
        for key, value in attributes(layer).items():
            is_a_setting = not key.startswith("_") and (is_plain(value) or inspect.isroutine(value))
            if key != "compilable" and (is_followed or is_a_setting):
                self.visit(f"{name}.{key}", value, is_own=True)
        if isinstance(layer, keras.layers.TorchModuleWrapper):
            self.found.unseen.add(name)
        for index, inner in enumerate(weights.inside(layer)):
            self.visit(f"{name}, layer {index}", inner, is_own=True)
        for index, weight in enumerate(layer.weights):
            if weight.name != "next_drop":
                self.visit(f"{name}, weight {index} ({weight.name})", weight, is_own=True)

    def visit_instance(self, name: str, value: Any, is_own: bool) -> None:
        is_a_wrapper = False
        if callable(value) or hasattr(value, "__get__"):
            for attribute in _WRAPPED:
                if (inner := getattr(value, attribute, None)) is not None:
                    self.visit(f"{name}.{attribute}", inner, is_own)
                    is_a_wrapper = True
        if self.follows(type(value).__module__):
            self.visit_class(type(value))
            self.visit_entries(name, _fields(value).items(), is_own)
        elif is_own and (inspect.isroutine(value) or isinstance(value, np.ufunc)):
            self.visit_library_code(name, value)
        elif is_own and not is_a_wrapper:
            self.visit_library_object(name, value)

    def visit_library_code(self, name: str, code: Any) -> None:
        """A library's function or class counts by its name."""
        its_name = getattr(code, "__qualname__", None) or getattr(code, "__name__", "")
        self.note(f"{name}, name", its_name, is_own=True)
        module = getattr(code, "__module__", None) or type(code).__module__
        if not self.follows(module):  # or else it wraps a function that has been visited
            self.note_use(module, its_name.rpartition(".")[2])
        elif inspect.isbuiltin(code) or ("<locals>" in its_name and not _is_decorated(code)):
            self.found.unseen.add(its_name)

    def visit_library_object(self, name: str, value: Any) -> None:
        """An object such as a DataFrame counts by what pickle would store of it."""
        kind = type(value)
        if "random" in kind.__module__ or kind.__name__ == "Generator":
            self.found.holds_generator = True
        if _package(kind.__module__) in _SELF_CONTAINED - _BACK_ENDS:
            try:
                reduced = value.__reduce_ex__(4)  # a name, or a constructor and what it needs
                pieces = [reduced] if isinstance(reduced, str) else reduced[1:]
                pieces = [list(x) if isinstance(x, Iterator) else x for x in pieces]
            except Exception:
                pass
            else:
                self.visit_as_one(name, [kind.__qualname__, *pieces])
                return
        self.found.unseen.add(name)


class _CodeWalk(_DataWalk):
    """Also follows classes and functions, and all that they name."""

    def __init__(self, root_module: str) -> None:
        super().__init__(root_module)
        self.constructors: list[tuple[str, Any]] = []  # of the user's layers, which have been made
        self.look_at_file = functools.cache(_SourceFile.of)

    def visit_constructors(self) -> None:
        """Visit them last, so that what calls use too is not taken for the constructors' alone."""
        unseen, self.found.unseen = self.found.unseen, self.found.unseen_when_made
        while self.constructors:
            self.visit(*self.constructors.pop(), is_own=True)
        self.found.unseen = unseen

    def visit_class(self, cls: type, is_of_a_layer: bool = False) -> None:
        for base in cls.__mro__:
            if (id(base), "class") in self.seen or not self.follows(base.__module__):
                continue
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
            for parent in base.__bases__:
                if is_own and not self.follows(parent.__module__):
                    self.note_use(parent.__module__)
            for key, value in members.items():
                if key == "__init__" and is_own and is_of_a_layer:
                    self.constructors.append((f"{name}.{key}", value))
                else:
                    self.visit(f"{name}.{key}", value, is_own)

    def visit_function(self, path: str, function: types.FunctionType) -> None:
        module, code = function.__globals__.get("__name__"), function.__code__
        is_named = "<" not in code.co_qualname  # lambdas and inner functions share their names
        name = f"{module}.{code.co_qualname}" if is_named else path
        if _is_decorated(function):
            self.visit(f"{name}.__wrapped__", vars(function)["__wrapped__"], is_own=False)
        if not self.follows(module):
            return
        is_own = self.enter(str(module), code)
        self.note(name, _code_digest(code), is_own)
        defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
        if defaults:
            self.visit(f"{name}, default", defaults, is_own)
        for key, value in _closure(function).items():
            if is_own or callable(value):
                self.visit(f"{name}.{key}", value, is_own)
        if is_own and vars(function):
            self.visit_entries(f"{name}, attributes", vars(function).items(), is_own)
        self.visit_names(function, is_own)

    def visit_names(self, function: types.FunctionType, is_own: bool) -> None:
        """Look up each name that a function uses, in its module and in any other that it meets."""
        names = _names_used(function.__code__)
        scopes = [(function.__globals__["__name__"], function.__globals__)]
        if is_own:
            self.found.unseen |= set(filter(_READS_OUTSIDE.search, names))
            scopes += [(name, vars(sys.modules[name])) for name in self.imported_by(function)]
        for module, scope in scopes:  # the list grows on the way
            for key in names:
                if module == "xlsim" and key in xlsim.__all__ and key[0].isupper():
                    value = getattr(xlsim, key)  # it is imported only when it is asked for
                elif key in scope:
                    value = scope[key]
                else:
                    continue
                if not isinstance(value, types.ModuleType):
                    if (module, key) not in self.seen:
                        self.seen[module, key] = None
                        self.visit(f"{module}.{key}", value, self.enter(module))
                elif not self.follows(value.__name__):
                    if _package(module) != "xlsim":
                        self.note_use(value.__name__)
                elif value.__name__ not in dict(scopes):
                    scopes.append((value.__name__, vars(value)))

    def imported_by(self, function: types.FunctionType) -> Iterator[str]:
        """Yield the user's and xlsim's modules that a function imports within its body."""
        package = function.__globals__.get("__package__") or ""
        for name in _names_imported(function.__code__):
            candidates = [name, f"{package}.{name}".strip(".")]
            loaded = [x for x in candidates if x in sys.modules and self.follows(x)]
            if not loaded:
                self.note_use(name)
            yield from loaded

    def enter(self, module: str, code: types.CodeType | None = None) -> bool:
        """Make sure that a module is as its file is, and return whether it is the user's."""
        spec = getattr(sys.modules.get(module), "__spec__", None)
        if spec and module != "__main__" and (file := self.look_at_file(spec.origin)):
            is_stale = vars(spec).setdefault("first_digest", file.digest) != file.digest
            if code and code.co_filename == spec.origin and file.edited > _PROCESS_START:
                is_stale |= _code_digest(code) not in _code_digests_in(file)
            if is_stale:
                raise ValueError(
                    f"{file.path} was edited after this process imported it, so the old code would "
                    "run; restart Python, or reload the module and make its parts again"
                )
        is_own = _package(module) != "xlsim"
        if is_own:
            self.found.modules.add(module)
        return is_own


@dataclasses.dataclass(frozen=True)
class _SourceFile:
    path: Path
    digest: str
    edited: float

    @staticmethod
    def of(origin: str | None) -> "_SourceFile | None":
        if not (origin and origin.endswith(".py") and (path := Path(origin)).is_file()):
            return None
        return _SourceFile(path, file_digest(path), path.stat().st_mtime)


def _package(module: str | None) -> str:
    """Return "numpy" for "numpy.linalg", and "operator" for its C half, "_operator"."""
    return (module or "").partition(".")[0].removeprefix("_")


def _is_decorated(function: Any) -> bool:
    return hasattr(function, "__wrapped__")


def _fields(value: Any) -> dict[str, Any]:
    """Return an object's attributes, also those in slots."""
    slots = [name for base in type(value).__mro__ for name in vars(base).get("__slots__", ())]
    in_slots = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    return in_slots | dict(getattr(value, "__dict__", {}))


def _closure(function: types.FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:
            continue  # it has no value yet
    return found


def _digest(content: Any) -> str:
    if isinstance(content, np.ndarray):
        content = content.dtype.name, content.shape, hashlib.sha256(content.tobytes()).digest()
    return hashlib.sha256(repr(content).encode()).hexdigest()[:12]


def _with_nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _with_nested(inner)


@functools.lru_cache(maxsize=4096)
def _code_digest(code: types.CodeType) -> str:
    """Digest what a function does, wherever it stands and whatever its docstring says."""
    steps = []
    for step in dis.get_instructions(code):
        value = step.argval
        if inspect.iscode(value):
            value = _code_digest(value)
        elif isinstance(value, frozenset):
            value = sorted(map(repr, value))
        elif step.opname == "KW_NAMES":
            value = code.co_consts[step.arg or 0]
        steps.append((step.opname, value))
    return _digest([code.co_varnames, steps])


@functools.lru_cache(maxsize=64)
def _code_digests_in(file: _SourceFile) -> set[str]:
    code = compile(file.path.read_bytes(), file.path, "exec", dont_inherit=True)
    return set(map(_code_digest, _with_nested(code)))


def _names_used(code: types.CodeType) -> list[str]:
    """Return the names of globals and attributes in a function."""
    return sorted({name for inner in _with_nested(code) for name in inner.co_names})


def _names_imported(code: types.CodeType) -> list[str]:
    steps = (step for inner in _with_nested(code) for step in dis.get_instructions(inner))
    return [step.argval for step in steps if step.opname == "IMPORT_NAME"]
