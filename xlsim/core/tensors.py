"""Turn what callers pass into tensors of a known shape and type."""

import sys
from typing import Any

import keras

from xlsim.core import checks, ops
from xlsim.core.ops import Tensor


def shaped(name: str, value: Any, dtype: str, **sizes: Any) -> Tensor:
    """Convert ``value`` and check its axes, named in order by ``sizes`` (None: any size).

    Only the first axis, the batch, may be unknown while tracing.
    """
    x = ops.convert(value)
    if ops.dtype(x).startswith("complex") and not dtype.startswith("complex"):
        raise ValueError(f"{name} must be real, got {ops.dtype(x)}")
    found = list(x.shape)
    fits = len(found) == len(sizes) and 0 not in found and None not in found[1:]
    wanted = [size if isinstance(size, int) else None for size in sizes.values()]
    if not (fits and all(a == b or None in (a, b) for a, b in zip(found, wanted, strict=True))):
        axes = (a if n is None else f"{a}={n}" for a, n in zip(sizes, wanted, strict=True))
        raise ValueError(f"{name} must have shape [{', '.join(axes)}], none empty, got {found}")
    return ops.cast(x, dtype)


def as_positions(value: Any, like: Tensor | None = None, name: str = "positions") -> Tensor:
    """[B, U, 3] float64, with the drops and users of ``like``."""
    if isinstance(value, tuple) and len(value) == 2 and len(getattr(value[0], "shape", ())) == 3:
        raise ValueError(f"{name} got a pair; unpack it: positions, clusters = users(batch_size)")
    drops, users = (None, None) if like is None else like.shape[:2]
    positions = shaped(name, value, "float64", drops=drops, users=users, xyz=3)
    is_narrow = "float32" in str(getattr(value, "dtype", ""))
    if is_narrow and ops.can_read_values() and ops.any(ops.abs(positions) > 1e5):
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
    x = ops.convert(value)
    if len(x.shape) == 1:
        x = ops.broadcast_to(x, (ops.shape(like)[0], x.shape[0]))
    return shaped(name, x, "float64", drops=like.shape[0], users=like.shape[1])


def per_drop(name: str, value: Any, like: Tensor) -> Tensor:
    """[B, 1] float64, from one value or one for each drop of ``like``."""
    x = ops.convert(value)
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
    given = [x for x in (*args, *kwargs.values()) if _is_positions(x)]
    if not given or keras.config.floatx() == "float64":
        return
    loss = "which moves a user 1 km away by up to 30 micrometres, a phase of 0.02 rad at 28 GHz"
    if any(isinstance(x, keras.KerasTensor) and x.dtype == "float32" for x in given):
        checks.warn(f"this input rounds positions to float32, {loss}; give it dtype='float64'")
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        name, module = frame.f_code.co_name, frame.f_globals.get("__name__", "")
        if name in ("predict", "fit", "evaluate") and module.startswith("keras.src.backend"):
            data = keras.tree.flatten(frame.f_locals.get("x"))
            if any(_is_positions(x) and "float64" in str(x.dtype) for x in data):
                checks.warn(
                    f"Keras's {name}() rounds float64 positions to float32, {loss}. Call the model "
                    "itself, or keras.config.set_floatx('float64'), to keep all 64 bits."
                )
            return


def _is_positions(x: Any) -> bool:
    shape: Any = getattr(x, "shape", ())
    return len(shape) == 3 and shape[-1] == 3 and "float" in str(x.dtype)
