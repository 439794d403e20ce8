"""SINR and sum rate."""

import math

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor


def link_metrics(
    effective: Tensor, power: Tensor, noise_power: Tensor, groups: Tensor, num_slots: Tensor
) -> dict[str, Tensor]:
    """``sinr[u] = p[u] |e[u, u]|^2 / (sum over k != u of p[k] |e[u, k]|^2 + noise)``.

    The SINR never exceeds ``1 / eps^2`` of the precision of ``effective``, which is what rounding
    can resolve (138 dB in single precision). So it is finite at zero noise.

    Args:
        effective: ``e = h @ g`` [B, U, U], zero between users of different slots.
        power: [B, U] float64.
        noise_power: [B, 1] float64.
        groups: [B, U].
        num_slots: [B]. Each slot has an equal share of the time.

    Returns:
        Float64 ``sinr``, ``signal``, ``intra_interference`` and ``inter_interference`` [B, U], and
        ``sum_rate`` [B] in bit/s/Hz.
    """
    received = ops.abs2(ops.cast(effective, "complex128")) * power[:, None, :]
    own_group, own = ops.same(groups), ops.eye(effective.shape[-1])
    signal = ops.diagonal(received)
    intra = ops.sum(ops.keep(received, own_group & ~own), -1)
    inter = ops.sum(ops.keep(received, ~own_group), -1)
    resolution = float(np.finfo(ops.dtype(effective)).eps) ** 2
    sinr = ops.ratio(signal, ops.maximum(intra + inter + noise_power, resolution * signal))
    return {
        "sinr": sinr,
        "signal": signal,
        "intra_interference": intra,
        "inter_interference": inter,
        "sum_rate": ops.sum(ops.log1p(sinr), -1) / (math.log(2) * ops.cast(num_slots, "float64")),
    }
