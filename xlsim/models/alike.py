"""Find the parts that differ in nothing but the pose of their arrays."""

from collections.abc import Hashable
from typing import Any

import keras
import numpy as np

from xlsim.core.layer import attributes, is_plain
from xlsim.core.randomness import DropCounter
from xlsim.core.traits import traits_of
from xlsim.geometry.base import ZEROS, AntennaArray

_DEEPEST = 8  # objects within objects that are still compared by their content


def signature(*parts: Any) -> Hashable:
    """Equal for two lists of parts only if either gives the results of the other, in its own pose.

    The parts must declare that they are independent of the pose and of other rows, and must have
    equal attributes. What cannot be compared by content is compared by identity.
    """
    traits = traits_of(*parts)
    if not (traits.pose_independent and traits.rows_independent):
        return object()
    return _content(parts, _DEEPEST)


def _content(value: Any, depth: int) -> Any:
    if isinstance(value, AntennaArray):
        return value.changed(position=ZEROS, orientation=ZEROS)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    if value is None or is_plain(value):
        return value
    if isinstance(value, DropCounter):  # a network numbers the drops itself
        return DropCounter
    # Equal weights may part in training, so only the very same ones count as equal.
    if depth == 0 or isinstance(value, keras.Variable):
        return id(value)
    if isinstance(value, list | tuple):
        return tuple(_content(item, depth - 1) for item in value)
    if isinstance(value, dict):
        return _content(list(value.items()), depth)
    if isinstance(value, keras.layers.Layer):
        weights = [id(x) for x in value.weights if x.name != "next_drop"]
        return type(value), _content(attributes(value), depth), *weights
    if callable(value) or hasattr(value, "shape") or not hasattr(value, "__dict__"):
        return id(value)
    return type(value), _content(vars(value), depth)
