"""The last step of the chain: SINR, time and rate. Every model and study scores here."""

import math
from typing import NamedTuple

import numpy as np

from xlsim.chain.couple import received_power
from xlsim.core import ops
from xlsim.core.ops import Tensor


class Score(NamedTuple):
    """Each [B, U] float64: the linear SINR, and the rate in bit/s/Hz of the whole time."""

    sinr: Tensor
    rate: Tensor


def sinr(signal: Tensor, interference: Tensor, noise_power: Tensor, dtype: str) -> Tensor:
    """``signal / (interference + noise_power)``, for received powers in float64.

    It never exceeds ``1 / eps^2`` of the ``dtype`` in which the channel was computed, which is what
    rounding can resolve (138 dB in single precision). So it is finite at zero noise.
    """
    resolution = float(np.finfo(dtype).eps) ** 2
    return ops.ratio(signal, ops.maximum(interference + noise_power, resolution * signal))


def score(
    signal: Tensor, interference: Tensor, noise_power: Tensor, time_share: Tensor, dtype: str
) -> Score:
    """The SINR, and Shannon's ``rate = time_share * log2(1 + sinr)``."""
    ratio = sinr(signal, interference, noise_power, dtype)
    return Score(ratio, time_share * ops.log1p(ratio) / math.log(2))


def time_share(served: Tensor, num_slots: Tensor, pilot_share: Tensor | None) -> Tensor:
    """[B, U] float64: the share of the time in which a user gets data. Pilots are charged here.

        time_share = served * (1 - pilot_share) / num_slots

    Args:
        served: [B, U] bool.
        num_slots: [B]. Each slot has an equal share of the time.
        pilot_share: One value or [B], or None for no pilots.
    """
    share = ops.cast(served, "float64") / ops.cast(num_slots, "float64")[:, None]
    if pilot_share is None:
        return share
    return share * (1 - ops.reshape(ops.convert(pilot_share, "float64"), (-1, 1)))


def score_alone(
    effective: Tensor, power: Tensor, groups: Tensor, noise_power: Tensor, time_share: Tensor
) -> dict[str, Tensor]:
    """The float64 results of a cell that no other cell disturbs, from ``effective = h @ g``."""
    received = received_power(effective, power, groups)
    scored = score(
        received.signal, received.interference, noise_power, time_share, ops.dtype(effective)
    )
    return {"sinr": scored.sinr, **received._asdict(), "sum_rate": ops.sum(scored.rate, -1)}
