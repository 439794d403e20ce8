"""Double precision for the drops in which single precision would change a result.

A beam that tells two close users apart is a small difference of large multiples of their channels.
Rounding errors in the Gram matrix, of about 1e-7, grow with the energy of those multiples. Most
drops have no such users, and are spared the cost of double precision.
"""

from collections.abc import Callable, Sequence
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
        inputs: Complex tensors: all large ones that the function reads.
    """
    if needs_double is None:
        return result

    def merged(exact: Tensor | None, rough: Tensor | None) -> Tensor | None:
        if rough is None:
            return None
        exact = ops.cast(exact, ops.dtype(rough))
        mask = ops.reshape(needs_double, (-1, *[1] * (len(rough.shape) - 1)))
        if ops.dtype(rough).startswith("complex"):
            return ops.keep(exact, mask) + ops.keep(rough, ~mask)
        return ops.where(mask, exact, rough)

    def redo(inputs: Sequence[Tensor]) -> Any:
        exact = function(*(ops.cast(x, "complex128") for x in inputs))
        return keras.tree.map_structure(merged, exact, result)

    if ops.is_compiling() and not ops.is_recording_gradients():
        return _at_most_once(ops.any(needs_double), redo, inputs, result)
    return ops.cond(ops.any(needs_double), lambda: redo(inputs), lambda: result)


def _at_most_once(
    condition: Tensor, redo: Callable[..., Any], inputs: Sequence[Tensor], result: Any
) -> Any:
    """``redo(inputs) if condition else result``, as a loop.

    Under XLA, a branch that reads the channel slows ZF by a seventh even if it is never taken.
    """
    # XLA keeps a complex tensor as two real ones, and would join them to hand it to the loop.
    parts = [(ops.real(x), ops.imag(x)) for x in inputs]

    def tensors_of(nested: Any) -> list[Tensor]:
        return [x for x in keras.tree.flatten(nested) if x is not None]

    def body(is_due: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        # Work that did not depend on ``is_due`` would be moved before the loop, and always done.
        gated = [
            ops.complex(ops.keep(real, is_due), ops.keep(imag, is_due)) for real, imag in parts
        ]
        return ~is_due, *tensors_of(redo(gated))

    start = condition, *tensors_of(result)
    _, *found = ops.while_loop(lambda is_due, *_: is_due, body, start)
    remaining = iter(found)
    return keras.tree.map_structure(lambda x: None if x is None else next(remaining), result)
