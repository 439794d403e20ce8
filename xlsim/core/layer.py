"""The base Keras layer: precision, checked settings, short errors, and saving."""

import functools
import inspect
import itertools
import numbers
import traceback
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Self

import keras
import numpy as np

from xlsim.core import constructors, internals, ops, tensors, weights
from xlsim.core.settings import Choice
from xlsim.core.traits import Traits

DTYPES = {"single": ("float32", "complex64"), "double": ("float64", "complex128")}
_COMMON_ARGUMENTS = ("name", "trainable", "precision")


def is_built_in(cls: type) -> bool:
    """Whether a class comes with xlsim."""
    return cls.__module__.startswith("xlsim.")


def saveable(cls: type) -> Any:
    """Let Keras find a class when it loads a model."""
    package = "xlsim" if is_built_in(cls) else cls.__module__
    if keras.saving.get_registered_object(f"{package}>{cls.__name__}") and _is_being_unpickled():
        return cls  # cloudpickle makes an empty twin of a class that is here, and then drops it
    return keras.saving.register_keras_serializable(package)(cls)


def _is_being_unpickled() -> bool:
    frames = itertools.islice(traceback.walk_stack(inspect.currentframe()), 10)
    return any(frame.f_globals.get("__name__", "").startswith("cloudpickle") for frame, _ in frames)


def _checking(constructor: Callable[..., None]) -> Callable[..., None]:
    """The constructor, behind the checks that its annotations call for."""

    @functools.wraps(constructor)
    def checking(self: Any, *args: Any, **kwargs: Any) -> None:
        known = constructors.declared(constructor)
        if any(parameter.setting for parameter in known.values()):
            call = inspect.signature(constructor).bind(self, *args, **kwargs)
            call.apply_defaults()
            call.arguments.update(constructors.checked(known, call.arguments))
            args, kwargs = call.args[1:], call.kwargs
        with ops.on_device():
            constructor(self, *args, **kwargs)
        self.construction.record(self)

    checking.__signature__ = inspect.signature(constructor)  # type: ignore[attr-defined]
    return checking


def _overrides_work(cls: type) -> bool:
    """Whether a class replaces a method of its bases that may change its results."""
    harmless = ("__init__", "get_config", "from_config")
    return any(
        inspect.isroutine(member) and name not in harmless and hasattr(super(cls, cls), name)
        for name, member in vars(cls).items()
    )


class Construction:
    """How a layer was made. Keras does not look into this object, as it would into a dictionary.

    Attributes:
        arguments: Those of the constructor, by name.
        at_first: The attributes of those names, as the constructor left them.
        objects: All that the layer held then, taken out of any lists and dictionaries.
        filled_by_call: The attributes that were empty until the first call.
    """

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.arguments = arguments
        self.at_first: dict[str, Any] = {}
        self.objects: list[Any] = []
        self.filled_by_call: tuple[str, ...] = ()

    def record(self, layer: Any) -> None:
        """Note what the constructor has left."""
        self.at_first = {name: getattr(layer, name, None) for name in self.arguments}
        self.objects = leaves(internals.stored_values(layer))

    def first_arguments(self, layer: Any) -> dict[str, Any]:
        """The arguments that make the layer again as it was at first."""
        arguments = dict(self.arguments)
        for name, value in arguments.items():
            if (value is None and name in _COMMON_ARGUMENTS) or isinstance(value, Iterator):
                arguments[name] = getattr(layer, name)
        return arguments


class Layer(keras.layers.Layer):
    """A layer that computes in ``precision``, "single" or "double", and takes NumPy arrays.

    A subclass needs no ``get_config``: the arguments of its constructor are saved. Setting the
    attribute of an argument's name afterwards replaces what is saved.
    """

    construction: Construction
    traits = Traits()
    compilable = True  # False for a layer that must run eagerly

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = _checking(cls.__init__)  # type: ignore[method-assign]
        if "traits" not in vars(cls) and _overrides_work(cls):
            cls.traits = cls.traits.without_claims()
        saveable(cls)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        layer = super().__new__(cls, *args, **kwargs)
        given = {name: p.default for name, p in constructors.declared(cls.__init__).items()}
        given |= dict(zip(given, args, strict=False)) | kwargs
        given.pop("dtype", None)
        if constructors.takes_more(cls.__init__):
            given.update(dict.fromkeys(_COMMON_ARGUMENTS))
        object.__setattr__(layer, "construction", Construction(given))
        return layer

    @_checking
    def __init__(
        self, precision: Annotated[str, Choice(*DTYPES)] = "single", **kwargs: Any
    ) -> None:
        if "dtype" in kwargs:
            raise ValueError(
                f"give precision='single' or 'double' in place of dtype={kwargs['dtype']!r}"
            )
        real_dtype, complex_dtype = DTYPES[precision]
        super().__init__(dtype=real_dtype, autocast=False, **kwargs)
        self.precision = precision
        self.real_dtype = real_dtype
        self.complex_dtype = complex_dtype
        # Keras would round float64 positions to float32, and refuse a plain batch size.
        self._convert_input_args = False
        self._allow_non_tensor_positional_args = True

    @ops.entry
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        tensors.warn_of_narrow_input(args, kwargs)
        try:
            return super().__call__(*args, **kwargs)
        except Exception as error:
            # Keras raises a copy whose message lists every argument, NumPy arrays in full.
            original = error.__context__
            if original is None or f"when calling {type(self).__name__}.call()" not in str(error):
                raise
        raise original

    def build(self, *_: Any, **__: Any) -> None:
        """Nothing to build. Without this method, Keras would trace the layer to find that out."""

    def arguments(self) -> dict[str, Any]:
        """The arguments that make this layer again."""
        found = {}
        for name, given in self.construction.arguments.items():
            now = getattr(self, name, given)
            # A constructor may keep something else under an argument's name: 10 ** (gain / 10).
            is_derived = given is not None and now is self.construction.at_first.get(name)
            found[name] = given if is_derived and not is_built_in(type(self)) else now
        return found

    def get_config(self) -> dict[str, Any]:
        return {k: keras.saving.serialize_keras_object(x) for k, x in self.arguments().items()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{name: keras.saving.deserialize_keras_object(x) for name, x in config.items()})

    def get_build_config(self) -> dict[str, Any] | None:
        config = super().get_build_config()
        return config and config | {"inside": weights.build_configs(self)}

    def build_from_config(self, config: dict[str, Any]) -> None:
        own = {key: value for key, value in config.items() if key != "inside"}
        keras.layers.Layer.build_from_config(self, own)
        weights.build_inside(self, config.get("inside", []))


class Model(Layer, keras.Model):
    """A chain of layers. It has no weights of its own, and may be saved before its first call."""

    holds_parts = True  # so its traits are also those of any plain Keras layer in it

    def load_weights(self, filepath: Any, *args: Any, **kwargs: Any) -> Any:
        for layer in weights.inside(self):
            if not layer.built and (waiting := weights.unbuilt(layer)):
                raise ValueError(
                    f"{type(layer).__name__} has not been called yet, so its layer "
                    f"{waiting[0].name!r} has no weights to load into. Call the model once first."
                )
        return super().load_weights(filepath, *args, **kwargs)


def attributes(layer: Any) -> dict[str, Any]:
    """What a layer's own code has stored on it, without the bookkeeping of Keras and xlsim."""
    usual = _usual_attributes()
    return {
        name: value
        for name, value in internals.stored_values(layer).items()
        if name not in usual and not internals.is_bookkeeping(name)
    }


def leaves(value: Any) -> list[Any]:
    """The items of lists, tuples and dictionaries at any depth. Anything else is its own leaf."""
    if not isinstance(value, list | tuple | dict):
        return [value]
    items = value.values() if isinstance(value, dict) else value
    return [leaf for item in items for leaf in leaves(item)]


def is_plain(value: Any) -> bool:
    """Whether a value is a number, a text or a NumPy array."""
    return isinstance(value, numbers.Number | str | np.ndarray | np.generic)


@functools.cache
def _usual_attributes() -> frozenset[str]:
    layer = Layer(name="usual")
    layer.build(None)
    return frozenset(vars(layer))
