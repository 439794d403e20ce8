"""What a single-antenna user knows of its gain, and how it divides the gain out."""

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.link.detectors import MAX_VARIANCE, limit_variance


def known_gain(coupling: Tensor, noise_power: Tensor) -> tuple[Tensor, Tensor]:
    """The gain and the power of interference plus noise, each [B, U, 1].

    ``coupling`` [B, U, U] takes the symbol of the user in its column to the user in its row.
    """
    own = ops.eye(coupling.shape[-1])
    gain = ops.sum(ops.keep(coupling, own), -1, keepdims=True)
    return gain, ops.sum(ops.keep(ops.abs2(coupling), ~own), -1, keepdims=True) + noise_power


def pilot_sequences(num_users: int, num_pilots: int) -> np.ndarray:
    """[U, P]: orthogonal sequences of unit modulus, the rows of a Fourier matrix."""
    if num_pilots < max(num_users, 2):
        raise ValueError(
            f"num_pilots must be 0, or at least {max(num_users, 2)} so that {num_users} users "
            f"get orthogonal pilots, got {num_pilots}"
        )
    return np.exp(2j * np.pi * np.outer(range(num_users), range(num_pilots)) / num_pilots)


def estimated_gain(received: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor]:
    """The same as ``known_gain``, by least squares from the pilots ``received`` [B, U, P].

    The other users' pilots are orthogonal, so they miss the gain and stay in the residual.
    """
    gain = ops.mean(received * ops.conj(pilots), -1, keepdims=True)
    residual = ops.sum(ops.abs2(received - gain * pilots), -1, keepdims=True)
    return gain, residual / (pilots.shape[-1] - 1)


def equalise(y: Tensor, gain: Tensor, disturbance: Tensor) -> tuple[Tensor, Tensor]:
    """``y / gain`` and its variance. A user with no gain gets zeros of the greatest variance."""
    power = ops.abs2(gain)
    variance = ops.where(power == 0, MAX_VARIANCE, limit_variance(ops.ratio(disturbance, power)))
    return ops.scale(y * ops.conj(gain), ops.ratio(1.0, power)), variance
