"""``xlsim.compile``: compiling that a user asks for."""

import operator
from collections.abc import Callable
from typing import Any

import keras

from xlsim.core import checks, ops
from xlsim.core.compiling import settings
from xlsim.core.traits import traits_of
from xlsim.core.weights import inside

# Building may change a part in its first call. A change in every call is a memory.
_MOST_CHANGING_CALLS = 2


def compile(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a model, a part or a function: with XLA on TensorFlow, its heavy steps on PyTorch.

    The first call with each shape takes some seconds. A model is compiled anew after one of its
    settings has changed, and runs eagerly if a part of it is not ``compilable``. A plain function
    keeps the settings that its models had at its first call.

    XLA cannot raise an error for a bad value. Such a drop gets NaN results, and ``valid`` false.

    Example:
        >>> import xlsim
        >>> double = xlsim.compile(lambda x: 2 * x)
        >>> int(double(21))
        42
    """
    if isinstance(function, keras.layers.Layer):
        return CompiledModel(function)
    return ops.compile(function)


class CompiledModel:
    """A compiled layer that follows changes to its settings, and to those of its parts."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._changing_calls = 0
        self._compile()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._function is not self._model and self._has_changed():
            self._compile()
        result = self._function(*args, **kwargs)
        if self._function is not self._model and self._has_changed():
            self._after_changing_itself()
        return result

    def _compile(self) -> None:
        model = self._model
        self._layers = [model, *inside(model)]
        self._settings, self._objects = settings([model]), self._held_objects()
        self._function: Any = getattr(model, "compiled_in_parts", lambda: None)()
        if self._function is not None:
            return
        if traits_of(model).compilable or not ops.COMPILING_TRACES:
            self._function = ops.compile(model)
            return
        for layer in self._layers:
            getattr(layer, "check_compilable", lambda: None)()
        parts = [x for x in self._layers if not traits_of(x).compilable]
        self._run_eagerly(f"{type(parts[-1]).__name__} is not compilable")

    def _held_objects(self) -> list[Any]:
        return [value for layer in self._layers for value in vars(layer).values()]

    def _has_changed(self) -> bool:
        """Whether a setting differs. Nearly always the layers hold the very same objects."""
        if not ops.COMPILING_TRACES:
            return False
        objects = self._held_objects()
        if len(objects) == len(self._objects) and all(map(operator.is_, objects, self._objects)):
            return False
        self._objects = objects
        return settings([self._model]) != self._settings

    def _after_changing_itself(self) -> None:
        self._changing_calls += 1
        if self._changing_calls < _MOST_CHANGING_CALLS:
            self._compile()
        else:
            self._run_eagerly("a part changes its attributes from call to call")

    def _run_eagerly(self, reason: str) -> None:
        checks.warn(f"{reason}, so xlsim.compile runs this {type(self._model).__name__} eagerly")
        self._function = self._model
