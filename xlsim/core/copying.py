"""Copy a part for another cell: with all its state, but for another array and other seeds.

Which attributes follow from the array, and which were tuned? The constructor tells. It is run with
the old arguments and with the new ones, and each attribute is compared:

    the two runs agree              the part's own value is kept
    they differ, and it is untuned  the value of the new run is taken
    they differ, and it was tuned   no value is right, so the copy is refused
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from xlsim.core import checks, state
from xlsim.core.constructors import Settings
from xlsim.core.layer import Layer, leaves
from xlsim.core.state import LayerState, Marker, ObjectState, VariableState, same


def copy_part(part: Any, *, array: Any = None, seed_offset: int = 0) -> Any:
    """A copy of a part, with its tuned attributes and its weights, and those of the parts in it.

    Args:
        part: Any part, or a plain Keras layer. It is left as it is.
        array: Takes the place of the part's array. Other arrays within the part that have the pose
            of that one take the pose of this one. None: the arrays stay.
        seed_offset: Is added to the ``seed`` of the part, of every part within it, and of settings
            such as ``Scatterers``.

    Raises:
        ValueError: If an attribute follows from the array or the seed, but was also tuned.
    """
    tree = state.capture(part)
    # One change at a time: a constructor may hand an inner part its array, but not its seed.
    if array is not None:
        tree = _Move(tree, array, seed_offset=0).applied(tree)
    if seed_offset:
        tree = _Move(tree, None, seed_offset).applied(tree)
    return state.restore(tree)


def _is_array(value: Any) -> bool:
    return isinstance(value, Settings) and hasattr(value, "to_local")


def _pose(array: Any) -> dict[str, Any]:
    return {"position": array.position, "orientation": array.orientation}


def _arrays_in(tree: Any) -> Iterator[Any]:
    for leaf in leaves(tree):
        if isinstance(leaf, LayerState):
            yield from _arrays_in([leaf.arguments, leaf.attributes, leaf.sublayers])
        elif isinstance(leaf, ObjectState):
            yield from _arrays_in(leaf.attributes)
        elif _is_array(leaf):
            yield leaf


class _Runs(NamedTuple):
    """What three runs of a constructor leave in one place."""

    old: Any  # with the old arguments
    old_again: Any  # likewise: it differs from ``old`` only if the value is random
    new: Any  # with the new arguments

    def item(self, key: Any) -> "_Runs":
        return _Runs(*(_items(tree).get(key, Marker.ABSENT) for tree in self))

    def field(self, name: str) -> "_Runs":
        return _Runs(*(getattr(tree, name) for tree in self))


def _items(tree: Any) -> dict[Any, Any]:
    return tree if isinstance(tree, dict) else dict(enumerate(tree))


class _Move:
    """The change of array and seeds, applied to the state of a part."""

    def __init__(self, part: LayerState, array: Any, seed_offset: int) -> None:
        self.name = part.kind.__name__
        self.new_array = array
        self.seed_offset = seed_offset
        own = part.attributes.get("array", part.arguments.get("array"))
        self.own_array = own if _is_array(own) else None
        # An array that tells where the part stood.
        self.old_array = self.own_array or next(_arrays_in(part), None)

    def applied(self, tree: Any) -> Any:
        """A tree with the new array and seeds, and with all that follows from them."""
        if isinstance(tree, LayerState):
            return self._layer(tree)
        if isinstance(tree, ObjectState):
            return ObjectState(tree.kind, self.applied(tree.attributes))
        if isinstance(tree, list | tuple | dict):
            return state.map_items(self.applied, tree)
        if _is_array(tree):
            return self._array(tree)
        if isinstance(tree, Settings) and self.seed_offset and hasattr(tree, "seed"):
            return tree.changed(seed=tree.seed + self.seed_offset)
        return tree

    def _changes_array(self) -> bool:
        if self.new_array is None or self.old_array is None:
            return False
        return not same(self.old_array, self.new_array)

    def _array(self, array: Any) -> Any:
        if not self._changes_array():
            return array
        if same(array, self.own_array):
            return self.new_array
        if _pose(array) == _pose(self.old_array):
            moved = array.changed(**_pose(self.new_array))
            return self.new_array if same(moved, self.new_array) else moved
        checks.warn(
            f"{self.name} holds {array!r}, which stands elsewhere than its other array, and so "
            "stays there in every cell; to move it, derive it from array in the constructor"
        )
        return array

    def _with_seed(self, values: dict[str, Any], before: dict[str, Any]) -> dict[str, Any]:
        if isinstance(before.get("seed"), int | np.integer):
            return values | {"seed": before["seed"] + self.seed_offset}
        return values

    def _layer(self, layer: LayerState) -> LayerState:
        if not issubclass(layer.kind, Layer):
            return dataclasses.replace(layer, sublayers=self.applied(layer.sublayers))
        layer = self._without_caches(layer)
        arguments = self._with_seed(self.applied(layer.arguments), layer.arguments)
        if same(arguments, layer.arguments):
            attributes = self._with_seed(self.applied(layer.attributes), layer.attributes)
            return dataclasses.replace(layer, attributes=attributes)
        runs = _Runs(
            *(state.fresh(layer, x) for x in (layer.arguments, layer.arguments, arguments))
        )
        merged = self._merged_fields(layer, runs, layer.kind.__name__, self.applied)
        attributes = self._with_seed(merged.attributes, layer.attributes)
        return dataclasses.replace(merged, arguments=arguments, attributes=attributes)

    def _without_caches(self, layer: LayerState) -> LayerState:
        """Leave out what the layer has worked out since its construction, for the old array."""
        if not self._changes_array() or next(_arrays_in(layer), None) is None:
            return layer
        attributes = {
            name: value
            for name, value in layer.attributes.items()
            if not isinstance(getattr(layer.kind, name, None), functools.cached_property)
        }
        for name in attributes.keys() & set(layer.filled_by_call):
            del attributes[name]
            checks.warn(
                f"{layer.kind.__name__}.{name} was filled in its first call, and may follow from "
                "the array, so the copy for each cell starts without it; to avoid this doubt, set "
                "it in the constructor"
            )
        return dataclasses.replace(layer, attributes=attributes, filled_by_call=())

    def _merged(self, own: Any, runs: _Runs, place: str, keep: Callable[[Any], Any]) -> Any:
        """The value for the copy, as the table at the top of this file says.

        ``keep`` is applied to a value that the constructor does not derive.
        """
        if same(runs.old, runs.new):
            return keep(own)
        if all(isinstance(x, LayerState) and x.kind is runs.old.kind for x in (own, *runs)):
            return self._merged_layer(own, runs, place, keep)
        if all(isinstance(x, ObjectState) for x in (own, *runs)):
            attributes = self._merged(own.attributes, runs.field("attributes"), place, keep)
            return ObjectState(own.kind, attributes)
        if all(isinstance(x, dict) for x in (own, *runs)):
            return self._merged_items(own, runs, place, keep)
        if all(isinstance(x, list | tuple) and len(x) == len(own) for x in (own, *runs)):
            items = iter(self._merged_items(_items(own), runs, place, keep).values())
            return state.map_items(lambda _: next(items), own)
        if same(own, runs.old):
            return runs.new
        if isinstance(own, LayerState | Settings):  # put there later, and it can follow by itself
            return keep(own)
        if isinstance(own, VariableState):  # its layer's weights decide
            return own
        if not same(runs.old, runs.old_again):
            checks.warn(
                f"{place} is random, so it is not known whether it follows from the array; every "
                "cell gets the same value. To avoid this doubt, draw it from a fixed seed"
            )
            return own
        raise ValueError(
            f"{place} follows from the array or the seed, but was changed after construction, so "
            "its value for another cell is not known; make the change an argument of the "
            "constructor, or keep it in an attribute of its own"
        )

    def _merged_items(self, own: dict, runs: _Runs, place: str, keep: Any) -> dict[Any, Any]:
        merged = {}
        for key in own | _items(runs.new):
            value = own.get(key, Marker.ABSENT)
            if key == "seed" and not same(value, runs.item(key).old):
                merged[key] = self._with_seed(own, own).get(key, value)
            elif value is Marker.ABSENT and key in _items(runs.old):
                continue  # it was taken out
            else:
                merged[key] = self._merged(value, runs.item(key), f"{place}.{key}", keep)
        return {key: value for key, value in merged.items() if value is not Marker.ABSENT}

    def _merged_layer(self, own: LayerState, runs: _Runs, place: str, keep: Any) -> LayerState:
        """For a layer that another one's constructor has put in its place."""
        if not own.is_from_constructor and runs.old.is_from_constructor:
            return keep(own)  # it has replaced that one
        if not issubclass(own.kind, Layer):
            return self._merged_fields(own, runs, place, keep)
        arguments = runs.field("arguments")
        if same(_unnamed(arguments.old), _unnamed(arguments.new)):
            return self._merged_fields(keep(own), runs, place, lambda kept: kept)
        merged = self._merged_fields(self._without_caches(own), runs, place, keep)
        return dataclasses.replace(merged, arguments=arguments.new)

    def _merged_fields(self, own: LayerState, runs: _Runs, place: str, keep: Any) -> LayerState:
        attributes = self._merged_items(own.attributes, runs.field("attributes"), place, keep)
        if len(own.sublayers) == len(runs.old.sublayers):
            sublayers = self._merged(own.sublayers, runs.field("sublayers"), place, keep)
        else:
            sublayers = keep(own.sublayers)
        weights = [
            _merged_weight(weight, runs.field("weights").item(index), place)
            for index, weight in enumerate(own.weights)
        ]
        return dataclasses.replace(own, attributes=attributes, sublayers=sublayers, weights=weights)


def _merged_weight(own: np.ndarray, runs: _Runs, place: str) -> np.ndarray:
    """Weights are kept, unless they still have first values that follow from the array."""
    if same(runs.old, runs.new) or not same(runs.old, runs.old_again):
        return own
    if same(own, runs.old):
        return runs.new
    checks.warn(
        f"a weight of {place} starts from the array or the seed, but has been trained since; "
        "every cell gets the trained values"
    )
    return own


def _unnamed(arguments: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in arguments.items() if key != "name"}
