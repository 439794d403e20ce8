"""Positions to ZF SINR without xlsim, at a total power of 1 and a noise power of 0.01."""

from collections.abc import Callable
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
    """The channel alone, and the whole chain with Sionna's ZF, in each mode of the back end.

    The channel is computed in float64, and rounded to Sionna's default precision.
    """
    from sionna.phy.mimo import rzf_precoding_matrix

    on_torch = keras.backend.backend() == "torch"
    if on_torch:
        import torch as library
    else:
        import tensorflow as library
    native: Any = library
    ey, ez = (np.ascontiguousarray(c) for c in array.positions.T[1:])

    def channel(positions: Any) -> Any:
        x, y, z = (positions[:, :, axis, None] for axis in range(3))
        tensor = native.as_tensor if on_torch else native.constant
        r = native.sqrt(x**2 + (y - tensor(ey)) ** 2 + (z - tensor(ez)) ** 2)
        h = native.exp(native.complex(0 * r, -2 * np.pi / array.wavelength * r))
        return h.to(native.complex64) if on_torch else native.cast(h, native.complex64)

    def chain(positions: Any) -> Any:
        h = channel(positions)
        received = native.abs(h @ rzf_precoding_matrix(h)) ** 2 / h.shape[1]
        signal = native.einsum("buu->bu", received)
        others = received * (1 - native.eye(h.shape[1]))
        return signal / (native.einsum("buk->bu", others) + 0.01)

    def modes(function: Callable[[Any], Any]) -> Functions:
        if on_torch:
            return {"eager": function}
        return {
            "graph": native.function(function),
            "XLA": native.function(function, jit_compile=True),
        }

    return modes(channel), modes(chain)
