"""Turn functions into graphs and XLA programs, and run the pieces of a batch."""

import functools
import os
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import optree
import tensorflow as tf

from xlsim.core.ops.on_tensorflow.modes import Tensor, is_eager, is_recording_gradients
from xlsim.core.ops.on_tensorflow.tensors import complex, convert, reshape

_ARRAYS = tf.Tensor, tf.Variable, keras.Variable, np.ndarray, np.generic
_MOST_SHARES = 16  # of a batch, for as many cores: each is a node of the graph


def each_piece(function: Callable[[Tensor], dict], pieces: Tensor) -> dict[str, Tensor]:
    """Call a function for each entry of the first axis in turn, and concatenate its results."""
    if is_eager():
        return _each_apart(function, pieces)
    spec = tf.TensorSpec(pieces.shape[1:], pieces.dtype)
    traced = tf.function(function, autograph=False).get_concrete_function(spec)
    found = tf.map_fn(traced, pieces, fn_output_signature=traced.output_dtypes)
    return {name: reshape(x, (-1, *x.shape[2:])) for name, x in found.items()}


def _each_apart(function: Callable[[Tensor], dict], pieces: Tensor) -> dict[str, Tensor]:
    found = [function(piece) for piece in tf.unstack(pieces)]
    return {name: tf.concat([x[name] for x in found], 0) for name in found[0]}


def on_all_cores(function: Callable[..., Any]) -> Callable[..., Any] | None:
    """Make a graph of ``function(cores, each_piece, ...)``, which runs the pieces side by side.

    None where each step uses all cores anyway.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = tf.config.threading.get_inter_op_parallelism_threads() or cores
    shared = functools.partial(function, min(cores or 1, _MOST_SHARES), _each_apart)
    return _traced(shared, jit_compile=False)


def compile(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a model or a function: with XLA on TensorFlow, and its heavy steps on PyTorch.

    XLA compiles it anew for each shape of its arrays and each value of its other arguments.
    """
    if found := getattr(function, "compiled_in_parts", lambda _: None)(compile):
        return found
    # Under a tape the code takes other ways, so it has traces of its own.
    compiled = [tf.function(function, jit_compile=True, autograph=False) for _ in range(2)]

    def call(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = tf.nest.map_structure(
            lambda x: convert(x) if isinstance(x, np.ndarray | np.generic) else x, (args, kwargs)
        )
        return compiled[is_recording_gradients()](*args, **kwargs)

    return call


def fused(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a pure function of real tensors, which is a heavy step. PyTorch compiles only those."""
    return function(*arguments)


def fused_complex(function: Callable[..., Any], *arguments: Any) -> Tensor:
    """Likewise, for one that returns the two parts of a complex tensor."""
    return complex(*function(*arguments))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """``compile`` for xlsim's own eager code, whose arguments are arrays or hashable."""
    return _traced(function, jit_compile=True)


def _traced(function: Callable[..., Any], jit_compile: bool) -> Callable[..., Any]:
    """As ``tf.function``, which takes milliseconds to look through nested arguments."""

    @functools.lru_cache(maxsize=64)
    def graph(structure: Any, kinds: tuple[Any, ...]) -> Any:
        def flat(*arrays: Tensor) -> Any:
            given = iter(arrays)
            args, kwargs = structure.unflatten([next(given) if x[2:] else x[0] for x in kinds])
            return function(*args, **kwargs)

        specs = (tf.TensorSpec(*x[:2]) for x in kinds if x[2:])
        return tf.function(flat, jit_compile=jit_compile, autograph=False).get_concrete_function(
            *specs
        )

    def call(*args: Any, **kwargs: Any) -> Any:
        nested: Any = args, kwargs
        leaves, structure = optree.tree_flatten(nested)
        arrays = {i: convert(x) for i, x in enumerate(leaves) if isinstance(x, _ARRAYS)}
        kinds: Any = tuple(
            (tuple(arrays[i].shape), arrays[i].dtype, ...) if i in arrays else (x, type(x))
            for i, x in enumerate(leaves)
        )
        return graph(structure, kinds)(*arrays.values())

    return call


graph = tf.function  # for another library's many small steps
