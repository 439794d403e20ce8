"""Branches, loops and checks that also work in a graph, and the way out of one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from xlsim.core.ops.on_tensorflow.modes import Tensor, is_compiling, is_eager
from xlsim.core.ops.on_tensorflow.tensors import convert


def cond(condition: Tensor, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    return tf.cond(condition, if_true, if_false)


def while_loop(
    condition: Callable[..., Tensor], body: Callable[..., Any], state: tuple, limit: Any = None
) -> tuple:
    """Run ``state = body(*state)`` while ``condition(*state)``. Gradients need the ``limit``."""

    def step(*before: Tensor) -> tuple:
        after = body(*before)
        return tuple(
            tf.ensure_shape(new, old.shape) for new, old in zip(after, before, strict=True)
        )

    return tuple(tf.while_loop(condition, step, state, maximum_iterations=limit))


def repeat(times: Any, body: Callable[..., tuple], state: tuple) -> tuple:
    """Run ``state = body(index, *state)`` for each index below ``times``, compiled once."""
    return while_loop(
        lambda index, *_: index < times,
        lambda index, *rest: (index + 1, *body(index, *rest)),
        (convert(0, "int32"), *state),
        limit=times,
    )[1:]


cond_to_save_work = cond  # for a second branch that only saves work, and may be passed over


def fails(ok: Tensor, message: str) -> bool:
    """Whether any of ``ok`` is seen to be false. A graph fails when it runs; XLA goes on."""
    if not is_eager() and not is_compiling():
        tf.debugging.Assert(tf.reduce_all(ok), [message])
    return is_eager() and not np.all(ok)


def on_host(owner: str, function: Callable[..., tuple], inputs: tuple, results: list) -> tuple:
    """Run ``function(*inputs)`` eagerly, even in a graph. ``results`` are (shape, type) pairs."""
    if is_eager():
        return function(*inputs)
    if is_compiling():
        raise ValueError(
            f"{owner} cannot run under XLA. Give xlsim.compile the Downlink itself, or call "
            f"{owner} outside the compiled function and pass h=; a plain tf.function works too."
        )
    found = tf.py_function(function, inputs, [dtype for _, dtype in results])
    return tuple(tf.ensure_shape(x, shape) for x, (shape, _) in zip(found, results, strict=True))
