"""Turn what callers pass into tensors of a known shape and type."""

from typing import Any

import keras
import numpy as np

from xlsim.core import checks, internals, ops
from xlsim.core.ops import Tensor
from xlsim.core.settings import Number

_FAR_FOR_FLOAT32 = 1e5  # metres


def shaped(name: str, value: Any, dtype: str, **sizes: Any) -> Tensor:
    """Convert ``value`` and check its axes, named in order by ``sizes`` (None: any size).

    Only the first axis, the batch, may be unknown while tracing.
    """
    x = ops.convert(value)
    if ops.dtype(x).startswith("complex") and not dtype.startswith("complex"):
        raise ValueError(f"{name} must be real, got {ops.dtype(x)}")
    wanted = {axis: size if isinstance(size, int) else None for axis, size in sizes.items()}
    found = list(x.shape)
    if not _fits(found, list(wanted.values())):
        axes = (axis if size is None else f"{axis}={size}" for axis, size in wanted.items())
        raise ValueError(f"{name} must have shape [{', '.join(axes)}], none empty, got {found}")
    if isinstance(value, np.ndarray) and ops.dtype(x) == dtype:
        return ops.unshared(x)  # the caller may go on to edit its array
    return ops.cast(x, dtype)


def _fits(found: list[int | None], wanted: list[int | None]) -> bool:
    if len(found) != len(wanted) or 0 in found or None in found[1:]:
        return False
    return all(None in pair or pair[0] == pair[1] for pair in zip(found, wanted, strict=True))


def _without_units(name: str, value: Any) -> Any:
    """The numbers for a text such as "40 dBm", or for a list of them. Anything else stays.

    The argument's name tells the unit: one that ends in "_db" is in dB, a power is in watts.
    """
    is_text_array = isinstance(value, np.ndarray) and value.dtype.kind in "UO"
    value = value.tolist() if is_text_array else value
    if not isinstance(value, str | list | tuple):
        return value.copy() if isinstance(value, np.ndarray) else value  # as in ``shaped``
    entries = keras.tree.flatten(value)
    texts = [entry for entry in entries if isinstance(entry, str)]
    if not texts:
        return value
    if name.endswith("_db"):
        setting = Number("dB")
    elif name.endswith(("power", "powers", "noise")):
        setting = Number("W")
    else:
        raise ValueError(f"{name} has no unit, so it must be numbers, got {texts[0]!r}")
    if len(texts) < len(entries) and setting.unit == "W":
        raise ValueError(f"{name} must have a unit in every entry or in none, got {value!r:.80}")
    return keras.tree.map_structure(lambda entry: setting.check(name, entry), value)


def as_positions(value: Any, like: Tensor | None = None, name: str = "positions") -> Tensor:
    """[B, U, 3] float64, with the drops and users of ``like``."""
    if isinstance(value, tuple) and len(value) == 2 and len(getattr(value[0], "shape", ())) == 3:
        raise ValueError(f"{name} got a pair; unpack it: positions, clusters = users(batch_size)")
    drops, users = (None, None) if like is None else like.shape[:2]
    positions = shaped(name, value, "float64", drops=drops, users=users, xyz=3)
    is_narrow = "float32" in str(getattr(value, "dtype", ""))
    if is_narrow and ops.can_read_values() and ops.any(ops.abs(positions) > _FAR_FOR_FLOAT32):
        checks.warn(
            f"{name} is in float32, whose steps are 8 mm at 100 km and 0.5 m at UTM coordinates; "
            "keep such coordinates in float64"
        )
    return positions


def as_channel(value: Any, dtype: str, num_elements: int | None = None) -> Tensor:
    """[B, U, M] complex."""
    return shaped("h", value, dtype, drops=None, users=None, elements=num_elements)


def per_user(name: str, value: Any, like: Tensor) -> Tensor:
    """[B, U] float64, with the drops and users of ``like``. A single row [U] serves all drops."""
    x = ops.convert(_without_units(name, value))
    if len(x.shape) == 1:
        x = ops.broadcast_to(x, (ops.shape(like)[0], x.shape[0]))
    return shaped(name, x, "float64", drops=like.shape[0], users=like.shape[1])


def per_drop(name: str, value: Any, like: Tensor) -> Tensor:
    """[B, 1] float64, from one value or one for each drop of ``like``. A power may have a unit."""
    x = ops.convert(_without_units(name, value))
    if len(x.shape) == 0:
        x = ops.broadcast_to(x, ops.shape(like)[:1])
    return ops.reshape(shaped(name, x, "float64", drops=like.shape[0]), (-1, 1))


def require_finite(name: str, x: Tensor) -> Tensor:
    """[B]: the drops in which a real tensor is finite. See ``ops.require``."""
    return ops.require(ops.is_finite(x), f"{name} must be finite", x)


def require_power(name: str, x: Tensor) -> Tensor:
    """[B]: the drops in which a power is usable. See ``ops.require``."""
    return ops.require(ops.is_finite(x) & (x >= 0), f"{name} must be finite and at least 0", x)


def warn_of_narrow_input(args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Warn if Keras rounds a layer's positions to 32 bits before the layer gets them."""
    given = (*args, *kwargs.values())
    narrow = [x for x in given if _is_positions(x, "float32")]
    # A functional model around the layer may have widened the rounded positions again.
    outer = internals.outermost_layer()
    may_be_widened = outer is not None and not hasattr(outer, "traits")
    if not (narrow or may_be_widened) or keras.config.floatx() == "float64":
        return
    loss = "which moves a user 1 km away by up to 30 micrometres, a phase of 0.02 rad at 28 GHz"
    if any(isinstance(x, keras.KerasTensor) for x in narrow):
        checks.warn(f"this input rounds positions to float32, {loss}; give it dtype='float64'")
    if any(_is_positions(x, "float") for x in given) and (loop := internals.running_loop()):
        name, data = loop
        if any(_is_positions(x, "float64") for x in keras.tree.flatten(data)):
            checks.warn(
                f"Keras's {name}() rounds float64 positions to float32, {loss}. Call the model "
                "itself, or keras.config.set_floatx('float64'), to keep all 64 bits."
            )


def _is_positions(x: Any, dtype: str) -> bool:
    shape: Any = getattr(x, "shape", ())
    return len(shape) == 3 and shape[-1] == 3 and dtype in str(x.dtype)
