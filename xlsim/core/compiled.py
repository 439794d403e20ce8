"""Compile a model's own work behind its caller's back, without changing what the caller sees."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from xlsim.core import ops
from xlsim.core.layer import attributes, is_plain
from xlsim.core.weights import inside


def state(layer: Any) -> Hashable:
    """What a compiled function has taken from a layer as constants. Weights stay live."""
    return tuple(
        (id(x), *((name, _frozen(value)) for name, value in attributes(x).items()))
        for x in (layer, *inside(layer))
    )


def _frozen(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return hash(value.tobytes())
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    return value if is_plain(value) else id(value)


class Shortcut:
    """A function of a layer, compiled anew whenever a setting of that layer has changed.

    It returns a dictionary with "valid". XLA cannot raise an error, so where that is false, or the
    function cannot be compiled, it runs eagerly.
    """

    def __init__(self) -> None:
        self._state: Hashable = None
        self._fast: Callable[..., Any] | None = None

    def of(self, layer: Any, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function to call, for as long as the layer stays as it is now."""
        if (now := state(layer)) != self._state:
            self._state, self._fast = now, ops.kernel(function)
            if self._fast is function:
                self._fast = None
        return functools.partial(self._call, function)

    def _call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._fast:
            try:
                found = self._fast(*args, **kwargs)
                if ops.to_numpy(found["valid"]).all():
                    return found
            except Exception:  # a real fault comes again below, with a clear message
                found, self._fast = function(*args, **kwargs), None
                return found
        return function(*args, **kwargs)


class Kept:
    """What a layer keeps for itself. Keras does not look into it, and a copy starts empty."""

    def __init__(self) -> None:
        self.things: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Kept, ()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self.things:
            self.things[key] = make()
        return self.things[key]
