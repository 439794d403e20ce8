"""Copy a part for another cell: with all its state, but for another array and other seeds.

Which attributes follow from the array, and which were tuned? The constructor tells. It is run with
the old arguments and with the new ones, and each attribute is compared:

    the two runs agree              the part's own value is kept
    they differ, and it is untuned  the value of the new run is taken
    they differ, and it was tuned   no value is right, so the copy is refused
"""

import dataclasses
import functools
from typing import Any, NamedTuple

from xlsim.core import checks, state
from xlsim.core.constructors import Settings
from xlsim.core.layer import Layer
from xlsim.core.state import Branch, LayerState, Marker, SeedValue, VariableState, same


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
    if array is not None and (old_array := _array_in(tree)) and not same(old_array, array):
        tree = _changed(tree, _NewArray(tree, array))
    if seed_offset:
        tree = _changed(tree, _NewSeeds(seed_offset))
    return state.restore(tree)


def _is_array(value: Any) -> bool:
    return isinstance(value, Settings) and hasattr(value, "to_local")


def _own_array(layer: LayerState) -> Any:
    """The attribute or argument ``array`` of a layer, or None."""
    array = layer.items.get("array", layer.arguments.items.get("array"))
    return array if _is_array(array) else None


def _array_in(layer: LayerState) -> Any:
    """An array that tells where a layer stands: its own, or else any within it, or None."""
    return _own_array(layer) or next(filter(_is_array, state.walk(layer)), None)


def _pose(array: Any) -> dict[str, Any]:
    return {"position": array.position, "orientation": array.orientation}


class _Change:
    """What is to differ in the copy. This base class changes nothing."""

    def of_leaf(self, value: Any) -> Any:
        """The value that takes the place of one in the part."""
        return value

    def without_caches(self, layer: LayerState) -> LayerState:
        """Leave out what a layer has worked out since its construction, if that would be stale."""
        return layer


class _NewSeeds(_Change):
    def __init__(self, offset: int) -> None:
        self.offset = offset

    def of_leaf(self, value: Any) -> Any:
        if isinstance(value, Settings) and hasattr(value, "seed"):
            is_shared = getattr(value, "belongs_to_users", False)
            return value if is_shared else value.changed(seed=value.seed + self.offset)
        return SeedValue(value + self.offset) if isinstance(value, SeedValue) else value


class _NewArray(_Change):
    def __init__(self, part: LayerState, array: Any) -> None:
        self.part = part
        self.array = array

    def of_leaf(self, value: Any) -> Any:
        if not _is_array(value):
            return value
        if same(value, _own_array(self.part)):
            return self.array
        if _pose(value) == _pose(_array_in(self.part)):
            moved = value.changed(**_pose(self.array))
            return self.array if same(moved, self.array) else moved
        checks.warn(
            f"{self.part.kind.__name__} holds {value!r}, which stands elsewhere than its other "
            "array, and so stays there in every cell; to move it, derive it from array in the "
            "constructor"
        )
        return value

    def without_caches(self, layer: LayerState) -> LayerState:
        if _array_in(layer) is None:
            return layer
        kept = {}
        for name, value in layer.items.items():
            if isinstance(getattr(layer.kind, name, None), functools.cached_property):
                continue
            if name in layer.filled_by_call:
                checks.warn(
                    f"{layer.kind.__name__}.{name} was filled in its first call, and may follow "
                    "from the array, so the copy for each cell starts without it; to avoid this "
                    "doubt, set it in the constructor"
                )
            else:
                kept[name] = value
        return dataclasses.replace(layer, items=kept, filled_by_call=())


class _Runs(NamedTuple):
    """What three runs of a constructor leave in one place."""

    old: Any  # with the old arguments
    old_again: Any  # likewise: it differs from ``old`` only if the value is random
    new: Any  # with the new arguments


def _changed(tree: Any, change: _Change) -> Any:
    """A tree with a change made, and with all that its constructors derive from that."""
    if not isinstance(tree, Branch):
        return change.of_leaf(tree)
    if not (isinstance(tree, LayerState) and issubclass(tree.kind, Layer)):
        return tree.map(lambda item: _changed(item, change))
    layer = change.without_caches(tree)
    arguments = _changed(layer.arguments, change)
    if same(arguments, layer.arguments):
        return layer.map(lambda item: _changed(item, change))
    runs = _Runs(*(state.fresh(layer, x) for x in (layer.arguments, layer.arguments, arguments)))
    merged = _merged_items(layer, runs, change, layer.kind.__name__)
    return dataclasses.replace(merged, arguments=arguments)


def _merged(own: Any, runs: _Runs, change: _Change, place: str) -> Any:
    """The value for the copy in place of the part's ``own``, by the table at the top."""
    if same(runs.old, runs.new):
        return _changed(own, change)
    if all(_items_correspond(own, run) for run in runs):
        merge = _merged_inner_layer if isinstance(own, LayerState) else _merged_items
        return merge(own, runs, change, place)
    if same(own, runs.old):
        return runs.new
    if isinstance(own, LayerState | Settings | SeedValue):  # set later, and can follow by itself
        return _changed(own, change)

    is_random = not same(runs.old, runs.old_again)
    if isinstance(own, VariableState):
        if not is_random:
            checks.warn(
                f"a weight of {place.split('.')[0]} starts from the array or the seed, but has "
                "been trained since; every cell gets the trained values"
            )
        return own
    if is_random:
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


def _items_correspond(first: Any, second: Any) -> bool:
    """Whether two trees are branches of one kind, which can be compared item by item."""
    if not (isinstance(first, Branch) and isinstance(second, Branch) and first.kind is second.kind):
        return False
    return len(first.items) == len(second.items) or not issubclass(first.kind, list | tuple)


def _merged_items(own: Any, runs: _Runs, change: _Change, place: str) -> Any:
    """A branch with each of its items ``_merged``."""
    items = {}
    for key in own.items | runs.new.items:
        if key in runs.old.items and key not in own.items:
            continue  # it was taken out
        runs_here = _Runs(*(run.items.get(key, Marker.ABSENT) for run in runs))
        item = _merged(own.items.get(key, Marker.ABSENT), runs_here, change, f"{place}.{key}")
        if item is not Marker.ABSENT:
            items[key] = item
    return dataclasses.replace(own, items=items)


def _merged_inner_layer(own: LayerState, runs: _Runs, change: _Change, place: str) -> LayerState:
    """A layer that the constructor of another one makes."""
    if runs.old.is_from_constructor and not own.is_from_constructor:
        return _changed(own, change)  # it has replaced that layer
    if not issubclass(own.kind, Layer):
        return _merged_items(own, runs, change, place)
    if same(_unnamed_arguments(runs.old), _unnamed_arguments(runs.new)):
        # The change is not handed to it, so it follows by itself. Its owner may then tune it.
        return _merged_items(_changed(own, change), runs, _Change(), place)
    merged = _merged_items(change.without_caches(own), runs, change, place)
    return dataclasses.replace(merged, arguments=runs.new.arguments)


def _unnamed_arguments(layer: LayerState) -> dict[str, Any]:
    return {key: value for key, value in layer.arguments.items.items() if key != "name"}
