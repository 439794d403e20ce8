"""The base Keras layer: precision, no casting behind the user's back, saving."""

import inspect
from typing import Any, Self

import keras

from xlsim.core import checks
from xlsim.geometry.array import URA

DTYPES = {"single": ("float32", "complex64"), "double": ("float64", "complex128")}


def saveable(cls: type) -> Any:
    """Let Keras find a class when it loads a model."""
    package = "xlsim" if cls.__module__.startswith("xlsim.") else cls.__module__
    return keras.saving.register_keras_serializable(package)(cls)


saveable(URA)


class Layer(keras.layers.Layer):
    """A layer that computes in ``precision``, "single" or "double", and takes NumPy arrays.

    A subclass needs no ``get_config``: the arguments of its constructor are saved, each from the
    attribute of the same name if there is one.
    """

    compilable = True  # False for a layer that must run eagerly

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        saveable(cls)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        layer = super().__new__(cls, *args, **kwargs)
        parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        given = {p.name: p.default for p in named}
        given |= dict(zip(given, args, strict=False)) | kwargs
        given.pop("dtype", None)
        object.__setattr__(layer, "_arguments", given)  # past Keras's tracking of sub-layers
        if any(p.kind is p.VAR_KEYWORD for p in parameters):
            given.update(dict.fromkeys(("name", "trainable", "precision")))
        return layer

    def __init__(self, precision: str = "single", **kwargs: Any) -> None:
        if "dtype" in kwargs:
            raise ValueError(
                f"give precision='single' or 'double' in place of dtype={kwargs['dtype']!r}"
            )
        real_dtype, complex_dtype = DTYPES[checks.choice("precision", precision, DTYPES)]
        super().__init__(dtype=real_dtype, autocast=False, **kwargs)
        self.precision = precision
        self.real_dtype = real_dtype
        self.complex_dtype = complex_dtype
        # Keras would round float64 positions to float32, and refuse a plain batch size.
        self._convert_input_args = False
        self._allow_non_tensor_positional_args = True

    def build(self, *_: Any, **__: Any) -> None:
        """Nothing to build. Without this method, Keras would trace the layer to find that out."""

    def get_config(self) -> dict[str, Any]:
        values = {name: getattr(self, name, given) for name, given in self._arguments.items()}
        return {name: keras.saving.serialize_keras_object(x) for name, x in values.items()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{name: keras.saving.deserialize_keras_object(x) for name, x in config.items()})
