"""The primitives on TensorFlow.

XLA's CPU code for complex tensors and for ``sin``, ``cos`` and ``atan`` handles one number at a
time. So, while compiling, complex tensors are moved and multiplied as two real ones (XLA cancels
``real(complex(a, b))``), and the functions are polynomials, which it vectorises.
"""

import builtins
import contextlib
import functools
import importlib
import os
import types
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import optree
import tensorflow as tf

from xlsim.core.ops import polynomials

Tensor = Any


def _private(module: str, name: str) -> Any:
    """Something that has no public name in TensorFlow, or None if it has gone."""
    try:
        return getattr(importlib.import_module(f"tensorflow.{module}"), name, None)
    except ImportError:
        return None


# Without the first two the code is slower. Without the third every graph counts as XLA, where bad
# input gives flagged drops in place of an error.
_barrier = _private("compiler.tf2xla.python.xla", "optimization_barrier")
_has_tape = _private("python.eager.record", "could_possibly_record")
_xla_context = getattr(getattr(tf, "__internal__", None), "get_enclosing_xla_context", None)

# A product with so few rows is bound by memory, not arithmetic: four real products that read each
# part of the other factor once are then faster than three that need the sum of its parts as well.
_FEW_ROWS = 32

# XLA's product of longer rows than this leaves the cache, so they are cut into blocks near _BLOCK.
_LONGEST, _BLOCK = 8192, 2048

# Eagerly, the parts of a complex tensor are copies. From so many entries on, they are avoided.
_COSTLY_COPY = 4_000_000

# TensorFlow is slow to say that something is no tensor, so it is not asked about these.
_NO_TENSORS = types.FunctionType, type, str, int, float, tuple, types.NoneType

_ARRAYS = tf.Tensor, tf.Variable, keras.Variable, np.ndarray, np.generic
_MOST_SHARES = 16  # of a batch, for as many cores: each is a node of the graph

abs = tf.abs
atan2 = tf.atan2
broadcast_to = tf.broadcast_to
complex = tf.complex
concatenate = tf.concat
cos = tf.cos
cumsum = tf.cumsum
exp = tf.exp
floor = tf.floor
imag = tf.math.imag
is_finite = tf.math.is_finite
log = tf.math.log
log1p = tf.math.log1p
maximum = tf.maximum
minimum = tf.minimum
real = tf.math.real
round = tf.math.rint
rsqrt = tf.math.rsqrt
sin = tf.sin
sqrt = tf.sqrt
stack = tf.stack
stop_gradient = tf.stop_gradient
unstack = tf.unstack
xor = tf.bitwise.bitwise_xor

all = tf.reduce_all
any = tf.reduce_any
max = tf.reduce_max
mean = tf.reduce_mean
min = tf.reduce_min
sum = tf.reduce_sum


# Tensors in and out


def is_tensor(x: Any) -> bool:
    return not isinstance(x, _NO_TENSORS) and (tf.is_tensor(x) or isinstance(x, keras.Variable))


def convert(x: Any, dtype: str | None = None) -> Tensor:
    """A tensor of type ``dtype``. Python numbers never pass through 32 bits."""
    if isinstance(x, list | tuple) and builtins.any(map(is_tensor, tf.nest.flatten(x))):
        x = tf.stack([convert(part, dtype) for part in x])
    if not isinstance(x, tf.Tensor):
        x = tf.convert_to_tensor(x if is_tensor(x) else np.asarray(x))
    return x if dtype in (None, x.dtype.name) else tf.cast(x, dtype)


def to_numpy(x: Any) -> np.ndarray:
    """The values of a tensor, as a NumPy array."""
    return np.array(x) if is_tensor(x) else np.asarray(x)


def dtype(x: Tensor) -> str:
    return x.dtype.name


def shape(x: Tensor) -> tuple[Any, ...]:
    """The sizes of ``x``: integers where they are known while tracing, else tensors."""
    return tuple(tf.shape(x)[axis] if size is None else size for axis, size in enumerate(x.shape))


def arange(size: Any, dtype: str = "int32") -> Tensor:
    return tf.cast(tf.range(size), dtype)


def full(shape: Sequence[Any], value: float, dtype: str) -> Tensor:
    return tf.fill(shape, tf.constant(value, dtype))


# Moving entries


def _by_parts(move: Callable[..., Tensor]) -> Callable[..., Tensor]:
    @functools.wraps(move)
    def moved(x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        if x.dtype.is_complex and is_compiling():
            return complex(move(real(x), *args, **kwargs), move(imag(x), *args, **kwargs))
        return move(x, *args, **kwargs)

    return moved


@_by_parts
def reshape(x: Tensor, shape: Sequence[Any]) -> Tensor:
    return tf.reshape(x, shape)


@_by_parts
def swapaxes(x: Tensor, first: int = -1, second: int = -2) -> Tensor:
    order = list(range(len(x.shape)))
    order[first], order[second] = order[second], order[first]
    return tf.transpose(x, order)


def take(x: Tensor, indices: Any, axis: int) -> Tensor:
    """``numpy.take``."""
    # An argument lies in memory as complex numbers, and all of it would be copied into its parts.
    is_argument = tf.is_symbolic_tensor(x) and x.op.type == "Placeholder"
    gather = tf.gather if is_argument else _by_parts(tf.gather)
    return gather(x, indices, axis=axis % len(x.shape))


@_by_parts
def take_per_drop(x: Tensor, indices: Tensor, axis: int = 1) -> Tensor:
    """``numpy.take`` with other indices for each entry of the first axis."""
    return tf.gather(x, indices, axis=axis % len(x.shape), batch_dims=1)


def where(mask: Tensor, first: Any, second: Any) -> Tensor:
    if is_tensor(second) and not is_tensor(first):  # a graph would take a number for 32 bits
        first = tf.convert_to_tensor(first, second.dtype)
    return tf.where(mask, first, second)


@_by_parts
def keep(x: Tensor, mask: Tensor) -> Tensor:
    """``x`` where ``mask`` holds and zero elsewhere, even where ``x`` is NaN."""
    return tf.where(mask, x, tf.zeros((), x.dtype))


# Arithmetic


def argmin(x: Tensor, axis: int) -> Tensor:
    return tf.argmin(x, axis, output_type=tf.int32)


def shift_right(x: Tensor, bits: int) -> Tensor:
    """Shift int64 words, filling with zeros."""
    return tf.bitwise.bitwise_and(tf.bitwise.right_shift(x, bits), (1 << (64 - bits)) - 1)


def conj(z: Tensor) -> Tensor:
    return complex(real(z), -imag(z)) if is_compiling() else tf.math.conj(z)


def scale(z: Tensor, factor: Tensor) -> Tensor:
    """A complex tensor times a real one of the same precision."""
    if is_eager() and z.shape.num_elements() >= _COSTLY_COPY:
        factor = tf.convert_to_tensor(factor, z.dtype.real_dtype)
        return z * complex(factor, tf.zeros_like(factor))
    return complex(real(z) * factor, imag(z) * factor)


def unit_circle(turns: Tensor, is_cheap: bool = False) -> tuple[Tensor, Tensor]:
    """Cosine and sine of ``turns`` in [-1/2, 1/2]. Cheap turns are not worth storing."""
    if turns.dtype == tf.float32 and is_compiling():
        return polynomials.cos_and_sin(turns if is_cheap else materialise(turns)[0])
    angle = 2 * np.pi * turns
    return cos(angle), sin(angle)


def slope_angle(rise: Tensor, run: Tensor) -> Tensor:
    """``atan2(rise, run)`` for tensors with ``run > 0``."""
    if not is_compiling():
        return atan2(rise, run)
    run += sqrt(run * run + rise * rise)  # halves the angle
    run += sqrt(run * run + rise * rise)
    return 4 * polynomials.atan(rise / run)


def _product(a: Tensor, b: Tensor, transpose_b: bool) -> Tensor:
    """``tf.matmul`` with all its digits.

    Recent GPUs multiply float32 matrices with 11 bits (TF32), which leaves no nulls. The only
    switch is for the whole process, so while that is on our products are made in 64 bits.
    """
    wide = {"float32": "float64", "complex64": "complex128"}.get(a.dtype.name)
    if wide and tf.config.experimental.tensor_float_32_execution_enabled() and _has_gpu():
        exact = tf.matmul(tf.cast(a, wide), tf.cast(b, wide), transpose_b=transpose_b)
        return tf.cast(exact, a.dtype)
    return tf.matmul(a, b, transpose_b=transpose_b)


def _has_gpu() -> bool:
    return bool(tf.config.get_visible_devices("GPU"))


def matmul(a: Tensor, b: Tensor, transpose_b: bool = False) -> Tensor:
    """``a @ b`` or ``a @ b.T``. Either may be real and the other complex."""
    product = functools.partial(_product, transpose_b=transpose_b)
    if a.dtype.is_complex and not b.dtype.is_complex:
        return complex(product(real(a), b), product(imag(a), b))
    if b.dtype.is_complex and not a.dtype.is_complex:
        return complex(product(a, real(b)), product(a, imag(b)))
    if not (a.dtype.is_complex and is_compiling()):
        return product(a, b)
    if (rows := a.shape[-2]) is not None and rows <= _FEW_ROWS:
        stacked = tf.concat([real(a), imag(a)], -2)
        (rr, ir), (ri, ii) = (tf.split(product(stacked, x), 2, -2) for x in (real(b), imag(b)))
        return complex(rr - ii, ir + ri)
    reals, imags = product(real(a), real(b)), product(imag(a), imag(b))
    sums = product(real(a) + imag(a), real(b) + imag(b))
    return complex(reals - imags, sums - reals - imags)


def inverse(matrices: Tensor) -> Tensor | None:
    """By LU decomposition, in eager code. None if any matrix is singular."""
    if not all(is_finite(real(tf.linalg.slogdet(stop_gradient(matrices))[1]))):
        return None
    return tf.linalg.inv(matrices)


def inner(z: Tensor) -> Tensor:
    """``z^H z`` along the last axis, complex."""
    return tf.matmul(z[..., None, :], z[..., None, :], adjoint_b=True)[..., 0, 0]


def gram(h: Tensor) -> Tensor:
    """``h @ h^H`` for [B, U, N], from two real products in place of four."""
    *_, users, length = h.shape
    blocks = [n for n in range(length // _BLOCK, length // _LONGEST, -1) if length % n == 0]
    if is_compiling() and length > _LONGEST and blocks:
        h = swapaxes(reshape(h, (-1, users, blocks[0], length // blocks[0])), 1, 2)
    both = real(h) + imag(h)
    sums, mixed = (_product(*x, transpose_b=True) for x in ((both, both), (real(h), imag(h))))
    if len(h.shape) == 4:
        sums, mixed = sum(sums, 1), sum(mixed, 1)
    return complex(sums - mixed - swapaxes(mixed), swapaxes(mixed) - mixed)


# Control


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
    return not _has_gpu()


def materialise(*tensors: Tensor) -> tuple[Tensor, ...]:
    """The same tensors. XLA computes them once, and not again inside each loop that reads them."""

    @tf.custom_gradient
    def barrier(*inputs: Tensor) -> tuple[Any, Callable[..., Any]]:
        return list(_barrier(*inputs)), lambda *gradients: gradients

    return tuple(barrier(*tensors)) if _barrier and is_compiling() else tensors


def synchronise() -> None:
    """Wait until the devices have done all work that was started."""
    tf.test.experimental.sync_devices()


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
    shared = functools.partial(function, builtins.min(cores or 1, _MOST_SHARES), _each_apart)
    return _traced(shared, jit_compile=False)


def fails(ok: Tensor, message: str) -> bool:
    """Whether any of ``ok`` is seen to be false. A graph fails when it runs; XLA goes on."""
    if not is_eager() and not is_compiling():
        tf.debugging.Assert(all(ok), [message])
    return is_eager() and not np.all(ok)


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


class Generator:
    """The back end's own kind of random generator, to stand in for that of another library."""

    def __init__(self) -> None:
        with eagerly():
            self.native = tf.random.Generator.from_seed(0, alg="philox")

    def start(self, key: int) -> None:
        self.native.reset(np.array([0, 0, key], np.int64))
