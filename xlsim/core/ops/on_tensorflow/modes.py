"""How the code is being run: eagerly, in a graph or under XLA, and on which device."""

import contextlib
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from xlsim.core import internals

Tensor = Any

# Without the first two the code is slower. Without the third every graph counts as XLA, where bad
# input gives flagged drops in place of an error.
_barrier = internals.in_tensorflow("barrier")
_has_tape = internals.in_tensorflow("has_tape")
_xla_context = internals.in_tensorflow("xla_context")

on_device = contextlib.nullcontext  # a scope in which Keras uses a device that has float64
eagerly = tf.init_scope  # a scope that runs at once, even while a function is traced


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a way into xlsim. It runs ``on_device``, and AutoGraph leaves it as it is written."""
    return tf.autograph.experimental.do_not_convert(function)


def is_eager() -> bool:
    return tf.executing_eagerly()


def is_compiling() -> bool:
    """Whether XLA traces this code."""
    return not is_eager() and (_xla_context is None or _xla_context() is not None)


def is_recording_gradients() -> bool:
    """Whether a gradient may be asked for, which cannot pass XLA's loops from outside."""
    return _has_tape is None or _has_tape()


can_read_values = is_eager  # whether code may read the values of tensors
cannot_raise = is_compiling  # whether it must go on after bad input


def is_on_cpu() -> bool:
    return not tf.config.get_visible_devices("GPU")


def materialise(*tensors: Tensor) -> tuple[Tensor, ...]:
    """The same tensors. XLA computes them once, and not again inside each loop that reads them."""

    @tf.custom_gradient
    def barrier(*inputs: Tensor) -> tuple[Any, Callable[..., Any]]:
        return list(_barrier(*inputs)), lambda *gradients: gradients

    return tuple(barrier(*tensors)) if _barrier and is_compiling() else tensors


def synchronise() -> None:
    """Wait until the devices have done all work that was started."""
    tf.test.experimental.sync_devices()
