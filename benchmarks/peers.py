"""Positions to ZF SINR without xlsim, at a total power of 1 and a noise power of 0.01."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import keras
import numpy as np

from xlsim import URA

Functions = dict[str, Callable[[Any], Any]]


def numpy_zf(array: URA, positions: np.ndarray) -> np.ndarray:
    """Batched NumPy. ZF's SINR needs only the diagonal of the inverse Gram matrix."""
    (x, y, z), (_, ey, ez) = np.moveaxis(positions[:, :, None], -1, 0), array.positions.T
    h = np.exp(-2j * np.pi / array.wavelength * np.sqrt(x**2 + (y - ey) ** 2 + (z - ez) ** 2))
    inverse = np.linalg.inv(h @ h.conj().swapaxes(1, 2))
    return 100 / h.shape[1] / np.einsum("buu->bu", inverse).real


def sionna_chains(array: URA) -> tuple[Functions, Functions]:
    """The float64 channel alone, and the whole chain with Sionna's ZF, in each mode.

    The chain stays in double precision, or rounds the channel to single first, which is faster.
    """
    from sionna.phy.mimo import rzf_precoding_matrix

    on_torch = keras.backend.backend() == "torch"
    native: Any = importlib.import_module("torch" if on_torch else "tensorflow")
    tensor = native.as_tensor if on_torch else native.constant
    ey, ez = (tensor(np.ascontiguousarray(c)) for c in array.positions.T[1:])

    def channel(positions: Any) -> Any:
        x, y, z = (positions[:, :, axis, None] for axis in range(3))
        r = native.sqrt(x**2 + (y - ey) ** 2 + (z - ez) ** 2)
        return native.exp(native.complex(0 * r, -2 * np.pi / array.wavelength * r))

    def chain(precision: str, positions: Any) -> Any:
        h = channel(positions)
        if precision == "single":
            h = h.to(native.complex64) if on_torch else native.cast(h, native.complex64)
        received = native.abs(h @ rzf_precoding_matrix(h, precision=precision)) ** 2 / h.shape[1]
        others = received * (1 - native.eye(h.shape[1], dtype=received.dtype))
        return native.einsum("buu->bu", received) / (native.einsum("buk->bu", others) + 0.01)

    modes: dict[str, Any] = {"eager": lambda function: function}
    if not on_torch:
        modes = {"graph": native.function, "XLA": partial(native.function, jit_compile=True)}
    chains = {
        f"{precision}, {mode}": prepare(partial(chain, precision))
        for precision in ("double", "single")
        for mode, prepare in modes.items()
    }
    return {mode: prepare(channel) for mode, prepare in modes.items()}, chains
