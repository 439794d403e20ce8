"""The settings of phase shifters. Analog beams are rows [B, C, M], one for each of C chains."""

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor

# A codebook has phases that lie just between two levels. They go up, whatever their rounding error.
_ROUND_UP = 0.501


def phase_shifters(wanted: Tensor, bits: int | None) -> Tensor:
    """The phases of ``wanted`` at unit modulus, rounded to so many bits. Zero gives 1."""
    if bits is None:
        power = ops.abs2(wanted)
        unit = ops.scale(wanted, ops.inverse_root(power))
        return ops.complex(ops.where(power != 0, ops.real(unit), 1.0), ops.imag(unit))
    wanted, num_levels = ops.stop_gradient(wanted), 2**bits
    turns = ops.atan2(ops.imag(wanted), ops.real(wanted)) / (2 * np.pi)
    level = ops.floor(turns * num_levels + _ROUND_UP)
    return ops.phasor(level / num_levels, ops.real_dtype(wanted))


def paired_shifters(
    wanted: Tensor, is_first: Tensor, is_second: Tensor, bits: int | None
) -> Tensor:
    """Phase shifters for ``wanted``, where the two chains of a pair also make its amplitudes.

    With the beam scaled to a largest amplitude of 2, each of its entries is a sum of two phasors:

        2 cos(a) exp(j phase) = exp(j (phase + a)) + exp(j (phase - a))

    ``is_first`` and ``is_second`` [B, C] mark the chains of pairs. Any other chain has a = 0.
    """
    power = ops.abs2(wanted)
    highest_power = ops.max(power, -1, keepdims=True)
    is_paired = (is_first | is_second)[..., None]
    cos_squared = ops.where(is_paired, ops.ratio(power, highest_power), 1.0)
    offset = ops.complex(ops.root(cos_squared), ops.root(1 - cos_squared))  # exp(j a)
    first = phase_shifters(ops.times(phase_shifters(wanted, None), offset), bits)
    # The second aims at what is left, and so makes up for some of the first one's rounding.
    second = phase_shifters(ops.scale(wanted, 2 * ops.inverse_root(highest_power)) - first, bits)
    return ops.keep(first, ~is_second[..., None]) + ops.keep(second, is_second[..., None])
