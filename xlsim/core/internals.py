"""All that xlsim takes from Keras and TensorFlow under a private name.

Nothing public serves for these jobs. Each has a fallback for a release in which its name has gone.
``setup.cfg`` excludes releases that were not tested, and ``tests/core/test_internals.py`` fails if
a fallback is in use.
"""

import contextlib
import importlib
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


def call_context() -> Any:
    """The object on which Keras keeps ``training`` while a layer runs. None outside a layer."""
    return _global_attribute("current_call_ctx") if _global_attribute else None


def pass_arguments_unchanged(layer: Any) -> None:
    """Keep Keras from rounding float64 positions to float32, and from refusing a batch size."""
    layer._convert_input_args = False
    layer._allow_non_tensor_positional_args = True


def sublayers(layer: Any) -> list[Any]:
    """The layers that a layer holds directly, also in lists and dictionaries."""
    tracked = getattr(layer, "_layers", None)
    if tracked is not None:
        return tracked
    held = keras.tree.flatten(list(stored_values(layer).values()))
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
