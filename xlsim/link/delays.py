"""Warn of delays that the Sionna block which asked for them cannot do justice to.

Sionna tells a channel model only a sampling frequency: not whether it serves OFDM or the time
domain, nor how many taps or subcarriers there are. So the block is looked for on the call stack.
"""

import inspect
import itertools
import math
import traceback
from typing import Any, NamedTuple

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor

_SPARE_TAPS = 6  # what Sionna's time_lag_discrete_time_channel adds to the longest delay
_NEGLIGIBLE_POWER = 1e-3  # of a path, against the strongest of its link
_FRAMES = 12  # from a model up to its block, with those that TensorFlow's AutoGraph adds

# In float32 a phase f tau is off by up to this share: one rounding each of f, tau and two products.
_SINGLE_ROUNDING = 4 * 2.0**-24
_TOLERATED_PHASE = 0.01  # in radians


class AskingBlock(NamedTuple):
    """What is known of the block that calls a channel model. None stands for unknown.

    Attributes:
        is_ofdm: Whether it is known to form a frequency response.
        frequencies: Of its subcarriers, in hertz from the carrier.
        last_tap: ``l_max`` of a block in the time domain.
    """

    is_ofdm: bool = False
    frequencies: Tensor | None = None
    last_tap: int | None = None


def asking_block() -> AskingBlock:
    """The nearest ``GenerateOFDMChannel`` or ``GenerateTimeChannel`` among the callers."""
    for frame, _ in itertools.islice(traceback.walk_stack(inspect.currentframe()), _FRAMES):
        block = frame.f_locals.get("self")
        names = [cls.__name__ for cls in type(block).__mro__]
        if "GenerateOFDMChannel" in names:
            return AskingBlock(is_ofdm=True, frequencies=getattr(block, "_frequencies", None))
        if "GenerateTimeChannel" in names:
            last_tap = getattr(block, "_l_max", None)
            return AskingBlock(last_tap=None if ops.is_tensor(last_tap) else last_tap)
    return AskingBlock()


def longest_delay(gains: Tensor, delays: Tensor) -> float:
    """In seconds, of the paths that matter. The arguments are a channel model's results."""
    powers = abs(ops.to_numpy(gains[..., 0])) ** 2
    matters = powers > _NEGLIGIBLE_POWER * powers.max(axis=(-2, -1), keepdims=True)
    return float(ops.to_numpy(delays)[matters].max(initial=0))


def late_arrivals(
    delay: float, sampling_frequency: float, last_tap: int | None, is_normalized: bool
) -> str | None:
    """The warning that a path with some ``delay`` may come after the last tap, or None."""
    steps = delay * sampling_frequency
    needed = math.ceil(steps) + _SPARE_TAPS
    if last_tap is None:
        is_late = steps > _SPARE_TAPS and not is_normalized
    else:
        is_late = steps > max(last_tap - _SPARE_TAPS, 1)
    if not is_late:
        return None
    if is_normalized:
        return (
            f"The delays of a link spread over {steps:.0f} time steps, and TimeChannel drops every "
            f"path that comes after its tap l_max={last_tap}. Make that at least {needed}."
        )
    return (
        f"The time of flight reaches {steps:.0f} time steps, and TimeChannel drops every "
        "path that comes after its tap l_max. Pass normalize_delays=True to ChannelModel, "
        f"or make sure that l_max is at least {needed}."
    )


def rounded_phases(delay: float, frequencies: Any) -> str | None:
    """The warning that single precision spoils the phases of some ``delay``, or None."""
    turns = delay * float(np.abs(ops.to_numpy(frequencies)).max())
    error = 2 * math.pi * turns * _SINGLE_ROUNDING
    if error <= _TOLERATED_PHASE:
        return None
    return (
        f"In single precision Sionna's OFDM blocks get the phases of a delay of {1e6 * delay:.3g} "
        f"microseconds wrong by up to {error:.2g} rad at the edge of this band. Use "
        "xlsim.link.GenerateOFDMChannel, normalize_delays=True or double precision."
    )
