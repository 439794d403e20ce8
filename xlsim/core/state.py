"""All that a layer holds, as a tree of plain data that can be pickled, compared and changed.

``capture`` makes the tree. ``restore`` runs the constructor with its first arguments, and then puts
back every attribute and weight, also of the layers within. ``pickle``, ``copy.deepcopy`` and
``copy_part`` all go this way. Python cannot copy a layer by itself, as Keras ties its lists and
methods to that very object, and Keras's own way keeps only the arguments and the weights.

Whatever holds other things is a ``Branch`` of the tree. ``{"taps": [1, 2]}`` becomes::

    Branch(dict, {"taps": Branch(list, {0: 1, 1: 2})})
"""

import contextlib
import copy
import dataclasses
import enum
import inspect
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import cloudpickle
import keras
import numpy as np

from xlsim.core import checks, internals, ops
from xlsim.core.constructors import Settings
from xlsim.core.layer import Layer, attributes, is_plain, leaves
from xlsim.core.weights import building_from_outside_in

# Two items of a layer beside its attributes. With a space, they are no attribute's name.
_WEIGHTS = "own weights"
_SUBLAYERS = "inner layers"


class Marker(enum.Enum):
    """What stands in a tree where there is no value."""

    ABSENT = enum.auto()
    LEFT_TO_CONSTRUCTOR = enum.auto()  # a function or an open file, say, which it makes anew


class SeedValue(int):
    """The ``seed`` of an xlsim layer, told apart from other integers."""


@dataclasses.dataclass
class VariableState:
    """A ``keras.Variable``."""

    value: np.ndarray
    trainable: bool


@dataclasses.dataclass
class MethodName:
    """Stands for one of the layer's own methods, kept in an attribute."""

    name: str


@dataclasses.dataclass
class Branch:
    """A list, a tuple, a dictionary or an object, with its items by index, key or name."""

    kind: type
    items: dict[Any, Any]

    def map(self, function: Callable[[Any], Any]) -> Self:
        """A copy with ``function`` applied to each item."""
        return dataclasses.replace(self, items={k: function(x) for k, x in self.items.items()})


@dataclasses.dataclass
class LayerState(Branch):
    """A layer. Its items are its attributes, its own weights, and a plain Keras layer's sublayers.

    Attributes:
        arguments: Of its constructor. For a plain Keras layer, its config if it has one.
        build_config: The shapes for which it was built, or None.
        filled_by_call: The attributes that were empty until its first call.
        is_from_constructor: Whether its owner has held it since the owner's constructor ran.
        source: The ``id`` of the layer itself, which ``restore`` must never write to.
    """

    arguments: Branch
    build_config: Any
    trainable: bool
    filled_by_call: tuple[str, ...]
    is_from_constructor: bool
    source: int

    @property
    def attributes(self) -> dict[str, Any]:
        return {name: x for name, x in self.items.items() if name not in (_WEIGHTS, _SUBLAYERS)}


def walk(tree: Any) -> Iterator[Any]:
    """A tree, and all branches and leaves within it."""
    yield tree
    if isinstance(tree, LayerState):
        yield from walk(tree.arguments)
    if isinstance(tree, Branch):
        for item in tree.items.values():
            yield from walk(item)


def same(first: Any, second: Any) -> bool:
    """Whether two trees hold the same values. The names of layers do not count."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, Branch):
        return first.kind is second.kind and same(first.items, second.items)
    if isinstance(first, Settings | VariableState):
        names = [field.name for field in dataclasses.fields(first)]
        return all(same(getattr(first, name), getattr(second, name)) for name in names)
    if isinstance(first, dict | list | tuple):
        first, second = _items(first), _items(second)
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in first)
    if ops.is_tensor(first):
        return same(ops.to_numpy(first), ops.to_numpy(second))
    if isinstance(first, np.ndarray) and first.dtype.kind in "biufc":
        return np.array_equal(first, second, equal_nan=True)
    if callable(first):
        return first == second
    return cloudpickle.dumps(first) == cloudpickle.dumps(second)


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


def _items(value: Any) -> dict[Any, Any]:
    """What a list, a tuple, a dictionary or an object holds, as the items of a ``Branch``."""
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    return value if isinstance(value, dict) else getattr(value, "__dict__", {})


def _kind(value: Any) -> type:
    """The class of a value, but a plain one for the lists and dictionaries that Keras tracks."""
    if not isinstance(value, dict | list | tuple) or hasattr(value, "_fields"):
        return value.__class__
    return next(kind for kind in (dict, list, tuple) if isinstance(value, kind))


def _assemble(kind: Any, items: dict[Any, Any]) -> Any:
    """The value of this ``_kind`` that has these ``_items``."""
    if kind is dict:
        return items
    if kind in (list, tuple):
        return kind(items.values())
    if issubclass(kind, tuple):  # a named one
        return kind(*items.values())
    made = kind.__new__(kind)
    vars(made).update(items)
    return made


def _keras_sublayers(layer: Any) -> list[Any]:
    """Those of a plain Keras layer. An xlsim layer has them among its attributes."""
    if isinstance(layer, Layer):
        return []
    return layer.layers if isinstance(layer, keras.Model) else internals.sublayers(layer)


def _own_weights(layer: Any) -> list[Any]:
    inner = {id(weight) for child in internals.sublayers(layer) for weight in child.weights}
    return [weight for weight in layer.weights if id(weight) not in inner]


def _from_constructor(layer: Any) -> set[int]:
    """The ``id`` of all that a layer held when its constructor ended."""
    held = layer.construction.objects if isinstance(layer, Layer) else _keras_sublayers(layer)
    return set(map(id, held))


# From a layer to its state


def capture(
    layer: Any, is_from_constructor: bool = False, ancestors: tuple[int, ...] = ()
) -> LayerState:
    """The state of a layer. Arrays in it are not copied until it is restored or pickled."""
    held = attributes(layer)
    if isinstance(layer, Layer):
        if hasattr(layer, "seed"):  # it may be the class's
            held["seed"] = layer.seed
        arguments = layer.construction.first_arguments(layer)
        for values in (held, arguments):
            if isinstance(values.get("seed"), int | np.integer):
                values["seed"] = SeedValue(values["seed"])
        build_config = keras.layers.Layer.get_build_config(layer)
    else:
        held = {name: x for name, x in held.items() if is_plain(x) and not name.startswith("_")}
        arguments = {}
        with contextlib.suppress(NotImplementedError):
            arguments = layer.get_config()
        build_config = layer.get_build_config()
    held[_WEIGHTS] = dict(enumerate(_own_weights(layer)))
    held[_SUBLAYERS] = dict(enumerate(_keras_sublayers(layer)))

    ancestors = (*ancestors, id(layer))
    return LayerState(
        kind=type(layer),
        items=_read(held, layer, _from_constructor(layer), ancestors).items,
        arguments=_read(arguments, layer, set(), ancestors),
        build_config=_read(build_config, layer, set(), ancestors),
        trainable=layer.trainable,
        filled_by_call=layer.construction.filled_by_call if isinstance(layer, Layer) else (),
        is_from_constructor=is_from_constructor,
        source=id(layer),
    )


def _read(value: Any, owner: Any, from_constructor: set[int], ancestors: tuple[int, ...]) -> Any:
    """The tree for a value that the layer ``owner`` holds.

    Args:
        from_constructor: The ``id`` of each object that the owner's constructor would make anew.
        ancestors: The ``id`` of each object on the way here, by which a cycle is noticed.
    """
    if value is None or is_plain(value) or isinstance(value, Settings | type):
        return value
    if id(value) in ancestors:
        return Marker.LEFT_TO_CONSTRUCTOR
    if isinstance(value, keras.layers.Layer):
        return capture(value, id(value) in from_constructor, ancestors)
    if isinstance(value, keras.Variable):
        return VariableState(ops.to_numpy(value), value.trainable)
    if isinstance(value, set):
        return set(value)  # Keras's own kind of set refers to the layer
    if not (isinstance(value, dict | list | tuple) or is_ordinary_object(value)):
        return _read_opaque(value, owner, id(value) in from_constructor)
    if id(value) in from_constructor:  # then so is what it holds
        from_constructor = set(map(id, leaves(_items(value))))
    branch = Branch(_kind(value), _items(value))
    return branch.map(lambda item: _read(item, owner, from_constructor, (*ancestors, id(value))))


def _read_opaque(value: Any, owner: Any, is_from_constructor: bool) -> Any:
    """A tensor, a function, or an object with its own way of being copied."""
    if callable(value):
        if inspect.ismethod(value) and value.__self__ is owner:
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
                f"a copy of {type(owner).__name__} lacks the {type(value).__name__} that it "
                f"holds, which cannot be copied: {error}"
            )
        return Marker.LEFT_TO_CONSTRUCTOR
    return value


# From a state to a layer


def restore(state: LayerState) -> Any:
    """A new layer in this state."""
    return _write_layer(state, _construct(state.kind, state.arguments))


def fresh(state: LayerState, arguments: Branch) -> LayerState:
    """The state in which its constructor and its ``build`` leave a layer, for these arguments."""
    layer = _construct(state.kind, arguments)
    _build(layer, state.build_config)
    return capture(layer)


def _construct(kind: Any, arguments: Branch) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", checks.XlsimWarning)  # the original has given them
        values = _value(arguments)
        return kind(**values) if issubclass(kind, Layer) else kind.from_config(values)


def _build(layer: Any, build_config: Any) -> None:
    """Build a layer for the shapes in a state, unless it is built."""
    if layer.built or not (shapes := _value(build_config)):
        return
    with building_from_outside_in():
        if isinstance(layer, Layer):
            keras.layers.Layer.build_from_config(layer, shapes)
        else:
            layer.build_from_config(shapes)


def _write_layer(state: LayerState, layer: Any) -> Any:
    """Put a layer that has just been constructed into a state, and return it."""
    if layer.trainable != state.trainable:
        layer.trainable = state.trainable
    if state.build_config and not layer.built:
        # ``build`` may read a tuned setting. It makes layers and weights, so those must wait.
        _write_attributes(layer, {k: x for k, x in state.attributes.items() if not _has_weights(x)})
        _build(layer, state.build_config)
    _write_attributes(layer, state.attributes)
    if isinstance(layer, Layer):
        layer.construction.filled_by_call = state.filled_by_call
    for inner, inner_state in _paired(_keras_sublayers(layer), state, _SUBLAYERS):
        _write_layer(inner_state, inner)
    for weight, weight_state in _paired(_own_weights(layer), state, _WEIGHTS):
        weight.assign(weight_state.value)
    return layer


def _has_weights(tree: Any) -> bool:
    return any(isinstance(node, LayerState | VariableState) for node in walk(tree))


def _paired(made: list[Any], state: LayerState, what: str) -> Iterator[tuple[Any, Any]]:
    """Each weight or sublayer of a new layer, with its state."""
    wanted = state.items[what].items.values()
    if len(made) != len(wanted):
        raise ValueError(
            f"{state.kind.__name__} cannot be copied: it has {len(wanted)} {what}, but its "
            f"constructor and its build make {len(made)}"
        )
    return zip(made, wanted, strict=True)


def _write_attributes(layer: Any, trees: dict[str, Any]) -> None:
    before = attributes(layer)
    with internals.unlocked(layer):
        for name, tree in trees.items():
            present = before.get(name, Marker.ABSENT)
            if (value := _value(tree, present, layer)) is not present:
                setattr(layer, name, value)
    still_held = set(map(id, leaves(attributes(layer))))
    for inner in leaves(before):
        if isinstance(inner, keras.layers.Layer) and id(inner) not in still_held:
            internals.forget(layer, inner)


def _value(tree: Any, present: Any = Marker.ABSENT, owner: Any = None) -> Any:
    """The value for a tree, in a place where the constructor of ``owner`` has put ``present``.

    A layer or a variable there is written to, not replaced: other things may refer to it.
    """
    if isinstance(tree, Marker):
        return present
    if isinstance(tree, LayerState):
        return _write_layer(tree, present) if _is_twin(present, tree, owner) else restore(tree)
    if isinstance(tree, Branch):
        held = _items(present)
        items = {k: _value(x, held.get(k, Marker.ABSENT), owner) for k, x in tree.items.items()}
        return _assemble(tree.kind, {k: x for k, x in items.items() if x is not Marker.ABSENT})
    if isinstance(tree, VariableState):
        if isinstance(present, keras.Variable) and tuple(present.shape) == tree.value.shape:
            present.assign(tree.value)
            return present
        dtype = tree.value.dtype.name
        return keras.Variable(tree.value.copy(), dtype=dtype, trainable=tree.trainable)
    if isinstance(tree, MethodName):
        return getattr(owner, tree.name)
    if isinstance(tree, SeedValue):
        return int(tree)
    return tree if isinstance(tree, Settings) or callable(tree) else copy.deepcopy(tree)


def _is_twin(layer: Any, state: LayerState, owner: Any) -> bool:
    """Whether ``owner`` has made ``layer`` as the original owner made the layer in ``state``."""
    return (
        type(layer) is state.kind
        and id(layer) != state.source
        and (id(layer) in _from_constructor(owner)) == state.is_from_constructor
    )
