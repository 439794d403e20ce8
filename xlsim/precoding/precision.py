"""Double precision for the drops in which single precision would change a result.

A beam that tells two close users apart is a small difference of large multiples of their channels.
Rounding errors in the Gram matrix, of about 1e-7, grow with the energy of those multiples. Most
drops have no such users, and are spared the cost of double precision.
"""

from collections.abc import Callable
from typing import Any

import keras

from xlsim.core import ops
from xlsim.core.ops import Tensor

# Up to this growth of the errors, an SINR is off by less than about 0.01 dB.
_MOST_GROWTH = 1e4

# A reading with less than this share of the channel's power is spoilt by single precision.
LOST_BELOW = 1e-9


def is_single(x: Tensor) -> bool:
    return ops.dtype(x) == "complex64"


def cancels_too_much(gains: Tensor, weights: Tensor) -> Tensor:
    """[B]: the drops in which single precision cannot form the beams ``sum_k weights[k, u] x[k]``.

    Args:
        gains: [B, N]: ``|x[k]|^2``.
        weights: [B, N, N] complex128, for beams of unit norm. A beam is zero if rounding has left
            it no positive norm.
    """
    gains = ops.cast(gains, "float64")
    growth = ops.sum(gains[:, :, None] * ops.abs2(weights), 1)
    return ops.any((growth > _MOST_GROWTH) | ((growth == 0) & (gains > 0)), -1)


def redo_in_double(
    needs_double: Tensor | None, result: Any, function: Callable[..., Any], *inputs: Tensor
) -> Any:
    """The ``result``, with that of ``function(*inputs)`` in double precision for some drops.

    Args:
        needs_double: [B] bool: those drops. None: there are none.
        result: A tensor [B, ...], or a tuple of such tensors and None. It keeps its types.
        function: What gave the result. It runs only if a drop needs it.
        inputs: Complex tensors.
    """
    if needs_double is None:
        return result
    # XLA keeps a complex tensor as two real ones, and would join them to hand it to a branch.
    parts = [(ops.real(x), ops.imag(x)) for x in inputs] if ops.is_compiling() else None

    def merged(exact: Tensor | None, rough: Tensor | None) -> Tensor | None:
        if rough is None:
            return None
        exact = ops.cast(exact, ops.dtype(rough))
        mask = ops.reshape(needs_double, (-1, *[1] * (len(rough.shape) - 1)))
        if ops.dtype(rough).startswith("complex"):
            return ops.keep(exact, mask) + ops.keep(rough, ~mask)
        return ops.where(mask, exact, rough)

    def redo() -> Any:
        joined = inputs if parts is None else [ops.complex(*pair) for pair in parts]
        exact = function(*(ops.cast(x, "complex128") for x in joined))
        return keras.tree.map_structure(merged, exact, result)

    return ops.cond(ops.any(needs_double), redo, lambda: result)
