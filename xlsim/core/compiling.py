"""Compile work that nobody asked to have compiled, without changing what its caller sees."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from xlsim.core import internals, ops
from xlsim.core.layer import attributes, is_plain
from xlsim.core.traits import traits_of
from xlsim.core.weights import inside


def may_compile(*parts: Any) -> bool:
    """Whether these parts surely give the same results when their Python code runs only once."""
    traits = traits_of(*parts)
    return traits.compilable and traits.rows_independent


class CompiledIfSafe:
    """A function that runs compiled if the traits of its ``parts`` allow, and else eagerly.

    XLA cannot raise an error. So if the result is a dictionary whose "valid" is false anywhere, the
    function runs again eagerly, which gives the reason.

    Attributes:
        eager: The function itself.
        has_failed: Whether it turned out that it cannot be compiled.
    """

    def __init__(
        self, function: Callable[..., Any], parts: Sequence[Any], compile: Any = None
    ) -> None:
        self.eager = function
        self.has_failed = False
        self._compiled = (compile or ops.compile)(function) if may_compile(*parts) else function

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not self.eager

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not self.is_compiled:
            return self.eager(*args, **kwargs)
        try:
            result = self._compiled(*args, **kwargs)
        except Exception:
            # Eagerly a real fault has a clear message, and a part written in NumPy just works.
            result = self.eager(*args, **kwargs)
            self._compiled, self.has_failed = self.eager, True
            return result
        if isinstance(result, dict) and not ops.to_numpy(result.get("valid", True)).all():
            return self.eager(*args, **kwargs)
        return result


class Cache:
    """What a model keeps between calls. Keras does not look into it, and a copy starts empty."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Hashable, Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()

    def get(self, name: Hashable, make: Callable[[], Any], version: Hashable = None) -> Any:
        """What ``make`` gave for this name. It is called again if the ``version`` has changed."""
        if name not in self._entries or self._entries[name][0] != version:
            self._entries[name] = version, make()
        return self._entries[name][1]

    def compiled(
        self, name: Hashable, function: Callable[..., Any], parts: Sequence[Any], constants: Any
    ) -> CompiledIfSafe:
        """``function``, compiled anew when a setting of its ``parts`` or a constant has changed."""
        version = settings(parts), constants
        return self.get(name, lambda: CompiledIfSafe(function, parts, ops.kernel), version)


def settings(parts: Sequence[Any]) -> Hashable:
    """What compiled code takes from some parts as constants. Their weights stay live."""
    layers = [layer for part in parts if part is not None for layer in (part, *inside(part))]
    return internals.is_training(), tuple(
        (id(layer), *((name, _frozen(value)) for name, value in attributes(layer).items()))
        for layer in layers
    )


def _frozen(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return hash(value.tobytes())
    if isinstance(value, dict):
        return _frozen(list(value.items()))
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    return value if is_plain(value) else id(value)
