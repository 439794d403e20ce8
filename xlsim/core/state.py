"""All that a layer holds, as a tree of plain data that can be pickled, compared and changed.

``capture`` makes the tree. ``restore`` runs the constructor with its first arguments, and then puts
back every attribute and weight, also of the layers within. ``pickle``, ``copy.deepcopy`` and
``copy_part`` all go this way.

The tree's branches are lists, tuples, dictionaries, ``ObjectState`` and ``LayerState``.
"""

import contextlib
import copy
import dataclasses
import enum
import inspect
import types
import warnings
from typing import Any

import cloudpickle
import keras
import numpy as np

from xlsim.core import checks, internals, ops
from xlsim.core.constructors import Settings
from xlsim.core.layer import Layer, attributes, is_plain, leaves
from xlsim.core.weights import building_from_outside_in


class Marker(enum.Enum):
    """What stands in a tree where there is no value."""

    ABSENT = enum.auto()
    LEFT_TO_CONSTRUCTOR = enum.auto()  # a function or an open file, say, which it makes anew


@dataclasses.dataclass
class VariableState:
    """A ``keras.Variable`` that an attribute holds."""

    value: np.ndarray
    trainable: bool


@dataclasses.dataclass
class MethodName:
    """Stands for one of the layer's own methods, kept in an attribute."""

    name: str


@dataclasses.dataclass
class ObjectState:
    """An ordinary Python object."""

    kind: type
    attributes: dict[str, Any]


@dataclasses.dataclass
class LayerState:
    """A layer of xlsim or of Keras.

    Attributes:
        arguments: Of its constructor. For a plain Keras layer, its config if it has one.
        build_config: The shapes for which it was built, or None.
        weights: Its own, without those of the layers within it.
        sublayers: Those of a plain Keras layer. An xlsim layer has them among its attributes.
        filled_by_call: The attributes that were empty until its first call.
        is_from_constructor: Whether its owner has held it since the owner's constructor ran.
        source: The ``id`` of the layer itself, which ``restore`` must never write to.
    """

    kind: type
    arguments: dict[str, Any]
    attributes: dict[str, Any]
    build_config: Any
    weights: list[np.ndarray]
    sublayers: list["LayerState"]
    trainable: bool
    filled_by_call: tuple[str, ...]
    is_from_constructor: bool
    source: int


def map_items(function: Any, container: Any) -> Any:
    """A plain list, tuple or dictionary with ``function`` applied to each item."""
    if isinstance(container, dict):
        return {key: function(item) for key, item in container.items()}
    items = [function(item) for item in container]
    if hasattr(container, "_fields"):
        return type(container)(*items)
    return tuple(items) if isinstance(container, tuple) else items


def is_ordinary_object(value: Any) -> bool:
    """Whether all of an object's state is in its ``vars``."""
    kind: Any = type(value)
    if kind is types.SimpleNamespace:
        return True
    has_slots = len(getattr(kind, "__slots__", ())) > 0
    if has_slots or isinstance(value, Settings) or ops.is_tensor(value):
        return False
    copying_methods = ("__new__", "__reduce__", "__reduce_ex__", "__getstate__")
    if any(getattr(kind, name) is not getattr(object, name) for name in copying_methods):
        return False
    try:
        value.__reduce_ex__(2)
    except TypeError:  # it has further state in C
        return False
    return hasattr(value, "__dict__")


def same(first: Any, second: Any) -> bool:
    """Whether two trees hold the same values. The names of layers do not count."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, LayerState):
        fields = ("kind", "attributes", "weights", "sublayers")
        return all(same(getattr(first, name), getattr(second, name)) for name in fields)
    if isinstance(first, Settings | ObjectState | VariableState):
        names = [field.name for field in dataclasses.fields(first)]
        return all(same(getattr(first, name), getattr(second, name)) for name in names)
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if ops.is_tensor(first):
        return same(ops.to_numpy(first), ops.to_numpy(second))
    if isinstance(first, np.ndarray) and first.dtype.kind in "biufc":
        return np.array_equal(first, second, equal_nan=True)
    if callable(first):
        return first == second
    return cloudpickle.dumps(first) == cloudpickle.dumps(second)


# From a layer to its state


def capture(layer: Any) -> LayerState:
    """The state of a layer. Arrays in it are not copied until it is restored or pickled."""
    return _capture_layer(layer, is_from_constructor=False, ancestors=())


def _capture_layer(layer: Any, is_from_constructor: bool, ancestors: tuple[int, ...]) -> LayerState:
    ancestors = (*ancestors, id(layer))
    if isinstance(layer, Layer):
        held = attributes(layer)
        if hasattr(layer, "seed"):  # it may be the class's
            held["seed"] = layer.seed
        reader = _Reader(layer, layer.construction.objects, ancestors)
        arguments = _Reader(layer, [], ancestors).read(layer.construction.first_arguments(layer))
        values = reader.read(held)
        sublayers, filled_by_call = [], layer.construction.filled_by_call
        build_config = keras.layers.Layer.get_build_config(layer)
    else:
        arguments = {}
        with contextlib.suppress(NotImplementedError):
            arguments = layer.get_config()
        values = {
            name: value
            for name, value in attributes(layer).items()
            if is_plain(value) and not name.startswith("_")
        }
        sublayers = [_capture_layer(inner, True, ancestors) for inner in _keras_sublayers(layer)]
        filled_by_call, build_config = (), layer.get_build_config()
    return LayerState(
        kind=type(layer),
        arguments=arguments,
        attributes=values,
        build_config=copy.deepcopy(_Reader(layer, [], ancestors).read(build_config)),
        weights=[ops.to_numpy(weight) for weight in _own_weights(layer)],
        sublayers=sublayers,
        trainable=layer.trainable,
        filled_by_call=filled_by_call,
        is_from_constructor=is_from_constructor,
        source=id(layer),
    )


def _keras_sublayers(layer: Any) -> list[Any]:
    return layer.layers if isinstance(layer, keras.Model) else internals.sublayers(layer)


def _own_weights(layer: Any) -> list[Any]:
    inner = {id(weight) for child in internals.sublayers(layer) for weight in child.weights}
    return [weight for weight in layer.weights if id(weight) not in inner]


class _Reader:
    """Turns what one layer holds into trees.

    Args:
        first_objects: What the layer held when its constructor ended.
        ancestors: The ``id`` of each object on the way here, by which a cycle is noticed.
    """

    def __init__(self, layer: Any, first_objects: list[Any], ancestors: tuple[int, ...]) -> None:
        self.layer = layer
        self.first_ids = set(map(id, first_objects))
        self.ancestors = ancestors

    def read(self, value: Any) -> Any:
        if value is None or is_plain(value) or isinstance(value, Settings | type):
            return value
        if id(value) in self.ancestors:
            return Marker.LEFT_TO_CONSTRUCTOR
        if isinstance(value, keras.layers.Layer):
            return _capture_layer(value, id(value) in self.first_ids, self.ancestors)
        if isinstance(value, keras.Variable):
            return VariableState(ops.to_numpy(value), value.trainable)
        if isinstance(value, list | tuple | dict):
            return map_items(self.read, value)
        if isinstance(value, set):
            return set(value)  # Keras's own kind of set refers to the layer
        if is_ordinary_object(value):
            first_objects = leaves(vars(value)) if id(value) in self.first_ids else []
            inner = _Reader(self.layer, first_objects, (*self.ancestors, id(value)))
            return ObjectState(type(value), inner.read(vars(value)))
        return self._read_opaque(value)

    def _read_opaque(self, value: Any) -> Any:
        """A tensor, a function, or an object with its own way of being copied."""
        is_from_constructor = id(value) in self.first_ids
        if callable(value):
            if inspect.ismethod(value) and value.__self__ is self.layer:
                return MethodName(value.__name__)
            # A function that the constructor made may refer to this very layer, or to its array.
            return Marker.LEFT_TO_CONSTRUCTOR if is_from_constructor else value
        if getattr(value, "grad_fn", None) is not None:
            return ops.stop_gradient(value)
        try:
            cloudpickle.dumps(value)
        except Exception as error:
            if not is_from_constructor:
                checks.warn(
                    f"a copy of {type(self.layer).__name__} lacks the {type(value).__name__} that "
                    f"it holds, which cannot be copied: {error}"
                )
            return Marker.LEFT_TO_CONSTRUCTOR
        return value


# From a state to a layer


def restore(state: LayerState) -> Any:
    """A new layer in this state."""
    layer = _construct(state.kind, state.arguments)
    _write_layer(state, layer)
    return layer


def _construct(kind: Any, arguments: dict[str, Any]) -> Any:
    """A new layer, from the ``arguments`` of a state."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", checks.XlsimWarning)  # the original has given them
        if issubclass(kind, Layer):
            return kind(**_Writer(None).value(arguments, Marker.ABSENT))
        return kind.from_config(copy.deepcopy(arguments))


def _build(layer: Any, build_config: Any) -> None:
    """Build a layer for the shapes in a state, unless it is built."""
    if layer.built or not build_config:
        return
    with building_from_outside_in():
        if isinstance(layer, Layer):
            keras.layers.Layer.build_from_config(layer, build_config)
        else:
            layer.build_from_config(build_config)


def fresh(layer: LayerState, arguments: dict[str, Any]) -> LayerState:
    """The state in which its constructor and its ``build`` leave a layer, for these arguments."""
    made = _construct(layer.kind, arguments)
    _build(made, layer.build_config)
    return capture(made)


def _write_layer(state: LayerState, layer: Any) -> None:
    writer = _Writer(layer)
    if layer.trainable != state.trainable:
        layer.trainable = state.trainable
    if state.build_config and not layer.built:
        # ``build`` may read a tuned setting. It makes layers and weights, so those must wait.
        writer.write({name: x for name, x in state.attributes.items() if not _has_weights(x)})
        _build(layer, state.build_config)
    writer.write(state.attributes)

    if isinstance(layer, Layer):
        layer.construction.filled_by_call = state.filled_by_call
    else:
        sublayers = _keras_sublayers(layer)
        _require_as_many("layers", sublayers, state.sublayers, layer)
        for inner_state, inner in zip(state.sublayers, sublayers, strict=True):
            _write_layer(inner_state, inner)
    weights = _own_weights(layer)
    _require_as_many("weights", weights, state.weights, layer)
    for weight, value in zip(weights, state.weights, strict=True):
        weight.assign(value)


def _has_weights(tree: Any) -> bool:
    return any(isinstance(x, LayerState | VariableState | ObjectState) for x in leaves(tree))


def _require_as_many(what: str, found: list[Any], wanted: list[Any], layer: Any) -> None:
    if len(found) != len(wanted):
        raise ValueError(
            f"{type(layer).__name__} cannot be copied: it has {len(wanted)} {what}, but its "
            f"constructor and its build make {len(found)}"
        )


class _Writer:
    """Turns trees into the attributes of one layer. It reuses the layers that this one holds."""

    def __init__(self, layer: Any) -> None:
        self.layer = layer
        first_objects = layer.construction.objects if isinstance(layer, Layer) else []
        self.first_ids = set(map(id, first_objects))

    def write(self, trees: dict[str, Any]) -> None:
        present = attributes(self.layer)
        with internals.unlocked(self.layer):
            for name, tree in trees.items():
                before = present.get(name, Marker.ABSENT)
                value = self.value(tree, before)
                if value is before:
                    continue
                setattr(self.layer, name, value)
                self._forget_replaced(before)

    def _forget_replaced(self, before: Any) -> None:
        layers = [x for x in leaves(before) if isinstance(x, keras.layers.Layer)]
        still_held = set(map(id, leaves(attributes(self.layer)))) if layers else set()
        for layer in layers:
            if id(layer) not in still_held:
                internals.forget(self.layer, layer)

    def value(self, tree: Any, before: Any) -> Any:
        """The value for a tree, in a place where the constructor has put ``before``."""
        if tree is Marker.LEFT_TO_CONSTRUCTOR:
            return before
        if isinstance(tree, LayerState):
            return self._layer(tree, before)
        if isinstance(tree, VariableState):
            return self._variable(tree, before)
        if isinstance(tree, MethodName):
            return getattr(self.layer, tree.name)
        if isinstance(tree, ObjectState):
            made = tree.kind.__new__(tree.kind)  # type: ignore[call-overload]
            vars(made).update(self.value(tree.attributes, getattr(before, "__dict__", {})))
            return made
        if isinstance(tree, dict):
            present = before if isinstance(before, dict) else {}
            values = {k: self.value(x, present.get(k, Marker.ABSENT)) for k, x in tree.items()}
            return {key: value for key, value in values.items() if value is not Marker.ABSENT}
        if isinstance(tree, list | tuple):
            items = iter(before if isinstance(before, list | tuple) else ())
            return map_items(lambda item: self.value(item, next(items, Marker.ABSENT)), tree)
        return tree if isinstance(tree, Settings) or callable(tree) else copy.deepcopy(tree)

    def _layer(self, state: LayerState, before: Any) -> Any:
        is_its_twin = (
            type(before) is state.kind
            and id(before) != state.source
            and (id(before) in self.first_ids) == state.is_from_constructor
        )
        if not is_its_twin:
            return restore(state)
        _write_layer(state, before)
        return before

    @staticmethod
    def _variable(state: VariableState, before: Any) -> Any:
        if isinstance(before, keras.Variable) and tuple(before.shape) == state.value.shape:
            before.assign(state.value)
            return before
        dtype = state.value.dtype.name
        return keras.Variable(state.value.copy(), dtype=dtype, trainable=state.trainable)
