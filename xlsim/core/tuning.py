"""Keep in a ``.keras`` file the attributes that a part was given after its construction.

Keras saves only the constructor's arguments and the weights. What else differs from a new part is
written as JSON, so loading it runs no code.
"""

import base64
import functools
import io
import json
from typing import Any

import keras
import numpy as np

from xlsim.core import checks, internals, ops, state
from xlsim.core.constructors import Settings
from xlsim.core.state import Branch, LayerState, Marker, VariableState

_CONTAINERS = {"dict": dict, "list": list, "tuple": tuple, "set": set}


def saved(part: Any) -> str | None:
    """The tuned attributes as a text, or None if there are none. Warns of any that do not fit."""
    now = state.capture(part)
    at_first = state.fresh(now, now.arguments).attributes
    tuned = {}
    for name, value in now.attributes.items():
        is_cache = isinstance(getattr(type(part), name, None), functools.cached_property)
        if is_cache or state.same(_outline(value), _outline(at_first.get(name, Marker.ABSENT))):
            continue
        try:
            tuned[name] = _encoded(value)
        except TypeError:
            is_object = type(value) is Branch and not issubclass(value.kind, dict | list | tuple)
            is_saved_by_keras = name in now.arguments.items and not is_object
            if not (is_saved_by_keras or name in now.filled_by_call):
                checks.warn(
                    f"{type(part).__name__}.{name} was changed after construction, and a .keras "
                    "file holds only numbers, texts, arrays, and lists and dictionaries of those; "
                    "set it in the constructor, or use pickle"
                )
    return json.dumps(tuned) if tuned else None


def load(part: Any, text: str | None) -> None:
    """Set the attributes in a text from ``saved``."""
    with internals.unlocked(part):
        for name, value in json.loads(text or "{}").items():
            present: Any = getattr(part, name, None)
            if getattr(present, "requires_grad", False):  # a parameter of PyTorch stays one
                present.data = _decoded(value)
            elif ops.is_tensor(present) and hasattr(present, "assign"):
                present.assign(_decoded(value))
            else:
                setattr(part, name, _decoded(value))


def _outline(tree: Any) -> Any:
    """A tree without the contents of its layers and variables, which are saved on their own."""
    if isinstance(tree, LayerState):
        return tree.kind, tree.is_from_constructor
    if isinstance(tree, VariableState):
        return VariableState
    return tree.map(_outline) if isinstance(tree, Branch) else tree


def _encoded(value: Any) -> Any:
    """A value that JSON knows, or else a pair of a type's name and the contents."""
    if isinstance(value, np.ndarray | np.generic | complex) or ops.is_tensor(value):
        array = ops.to_numpy(value)
        if array.dtype.hasobject:
            raise TypeError("an array of objects")
        file = io.BytesIO()
        np.save(file, array)
        kind = "tensor" if ops.is_tensor(value) else "array"
        return [kind, base64.b64encode(file.getvalue()).decode()]
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, Branch) and value.kind in (dict, list, tuple):
        contents = value.items.items() if value.kind is dict else value.items.values()
        return [value.kind.__name__, [_encoded(item) for item in contents]]
    if type(value) in (set, tuple):
        return [type(value).__name__, [_encoded(item) for item in value]]
    if isinstance(value, Settings):
        return ["settings", keras.saving.serialize_keras_object(value)]
    raise TypeError(type(value).__name__)


def _decoded(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, contents = value
    if kind in ("array", "tensor"):
        array = np.load(io.BytesIO(base64.b64decode(contents)), allow_pickle=False)
        if kind == "tensor":
            return ops.convert(array)
        return array if array.ndim else array.item()
    if kind == "settings":
        return keras.saving.deserialize_keras_object(contents)
    return _CONTAINERS[kind](_decoded(item) for item in contents)
