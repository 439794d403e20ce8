"""The ``users`` of a link block: a layer that draws them, or fixed positions."""

from typing import Any

import numpy as np

from xlsim.core import checks, ops, tensors
from xlsim.core.ops import Tensor


def check_users(users: Any) -> Any:
    """A layer as it is; positions [U, 3] or [B, U, 3] as a tensor or a float64 array."""
    if callable(users):
        return users
    positions = check_vectors("users", users)
    if hasattr(users, "dtype") and 0 not in users.shape and None not in users.shape:
        # This warns of map coordinates in float32, which it cannot see once they are converted.
        tensors.as_positions(users if len(users.shape) == 3 else users[None], name="users")
    return positions


def check_vectors(name: str, value: Any) -> Any:
    """One vector for each user, [U, 3] or [B, U, 3], as a tensor or a float64 array."""
    if not ops.is_tensor(value):
        if np.asarray(value).dtype.kind not in "fiu":
            raise ValueError(f"{name} must hold real x, y and z for each user, got {value!r}")
        value = np.array(value, np.float64)
    if len(value.shape) not in (2, 3) or value.shape[-1] != 3:
        raise ValueError(
            f"{name} must have shape [users, 3] or [drops, users, 3], got {list(value.shape)}"
        )
    return value


def for_each_drop(name: str, vectors: Any, batch_size: Any) -> Tensor:
    """[B, U, 3] float64, from vectors for each drop or for all. ``batch_size`` may be None."""
    vectors = ops.convert(vectors, "float64")
    if len(vectors.shape) == 2:
        vectors = vectors[None]
    if batch_size is None:
        return vectors
    if not ops.is_tensor(batch_size) or ops.is_eager():  # its value is known
        wanted = checks.integer("batch_size", ops.to_numpy(batch_size).tolist())
        if vectors.shape[0] not in (1, wanted, None):
            raise ValueError(f"{name} holds {vectors.shape[0]} drops, but batch_size is {wanted}")
    return ops.broadcast_to(vectors, (batch_size, *vectors.shape[1:]))


def draw(users: Any, batch_size: Any, first_drop: Any = None) -> tuple[Tensor, Tensor | None]:
    """Positions [B, U, 3], and clusters [B, U] if ``users`` is a layer."""
    if not callable(users):
        return tensors.as_positions(for_each_drop("users", users, batch_size), name="users"), None
    if first_drop is None:
        return users(batch_size)  # a plain function need not know that argument
    return users(batch_size, first_drop=first_drop)
