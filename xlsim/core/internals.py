"""All that xlsim takes from Keras and TensorFlow under a private name.

Nothing public serves for these jobs. Each has a fallback for a release in which its name has gone.
``setup.cfg`` excludes releases that were not tested, and ``tests/core/test_internals.py`` fails if
a fallback is in use.
"""

import contextlib
import importlib
import inspect
import itertools
import traceback
from collections.abc import Iterator
from typing import Any

import keras


def find(module: str, name: str) -> Any:
    """The attribute ``name`` of a module, or None if either has gone."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


_IN_TENSORFLOW = {
    "barrier": ("tensorflow.compiler.tf2xla.python.xla", "optimization_barrier"),
    "has_tape": ("tensorflow.python.eager.record", "could_possibly_record"),
    "xla_context": ("tensorflow.python.ops.control_flow_ops", "get_enclosing_xla_context"),
}


def in_tensorflow(job: str) -> Any:
    """TensorFlow's function for one of the jobs above, or None if it has gone."""
    return find(*_IN_TENSORFLOW[job])


_global_attribute = find("keras.src.backend.common.global_state", "get_global_attribute")


def _call_context() -> Any:
    """The object on which Keras keeps ``training`` while a layer runs. None outside a layer."""
    return _global_attribute("current_call_ctx") if _global_attribute else None


def outermost_layer() -> Any:
    """The layer whose call started all that are running. None outside a layer."""
    return getattr(_call_context(), "entry_layer", None)


def is_training() -> bool:
    """Whether the layer that is running is in training mode."""
    return getattr(_call_context(), "training", None) is True


def resume_training() -> None:
    """Put the layers that are still to run in this call into training mode."""
    if (context := _call_context()) is not None:
        context.training = True


class BuildsItself:
    """A mixin for a layer that may keep Keras from building it before its first call."""

    def _builds_itself(self) -> bool:
        return True

    def _maybe_build(self: Any, call_spec: Any) -> None:
        if not (self.built or self._builds_itself()):
            super()._maybe_build(call_spec)  # type: ignore[misc]


def running_loop() -> tuple[str, Any] | None:
    """The name and the data of Keras's ``fit``, ``evaluate`` or ``predict``, if one is running."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        name = frame.f_code.co_name
        if name in ("fit", "evaluate", "predict") and _is_in(frame, "keras.src.backend"):
            return name, frame.f_locals.get("x")
    return None


def is_called_by_cloudpickle() -> bool:
    """Whether cloudpickle is one of the last few callers."""
    frames = itertools.islice(traceback.walk_stack(inspect.currentframe()), 10)
    return any(_is_in(frame, "cloudpickle") for frame, _ in frames)


def _is_in(frame: Any, package: str) -> bool:
    return frame.f_globals.get("__name__", "").startswith(package)


def pass_arguments_unchanged(layer: Any) -> None:
    """Keep Keras from rounding float64 positions to float32, and from refusing a batch size."""
    layer._convert_input_args = False
    layer._allow_non_tensor_positional_args = True


def sublayers(layer: Any) -> list[Any]:
    """The layers that a layer holds directly, also in lists and dictionaries."""
    tracked = getattr(layer, "_layers", None)
    if tracked is not None:
        return tracked
    stored = [value for name, value in stored_values(layer).items() if not is_bookkeeping(name)]
    held = keras.tree.flatten(stored)
    return [value for value in held if isinstance(value, keras.layers.Layer)]


def stored_values(layer: Any) -> dict[str, Any]:
    """``vars(layer)``, with the layers and tensors that PyTorch keeps in tables of their own."""
    values = dict(vars(layer))
    for table in ("_modules", "_parameters", "_buffers"):
        values.update(values.pop(table, {}))
    return values


def is_bookkeeping(name: str) -> bool:
    """Whether a back end adds an attribute of this name to a layer as it goes."""
    return name.startswith(("_self_", "_torch_"))


@contextlib.contextmanager
def unlocked(layer: Any) -> Iterator[None]:
    """A scope in which a layer that is built takes further layers and weights."""
    tracker = getattr(layer, "_tracker", None)
    if tracker is None or not tracker.locked:
        yield
        return
    tracker.unlock()
    try:
        yield
    finally:
        tracker.lock()


def forget(layer: Any, replaced: Any) -> None:
    """Make a layer let go of an inner layer. Keras would go on listing its weights."""
    if (tracker := getattr(layer, "_tracker", None)) is not None:
        tracker.untrack(replaced)
