"""Detectors: equalised symbols in, log-likelihood ratios out."""

import functools
from typing import Any

from xlsim.core import checks, ops
from xlsim.core.layer import Layer
from xlsim.core.ops import Tensor
from xlsim.link.seam import phy

# Variances are kept within these, 90 dB either way, so that LLRs stay finite in single precision.
MIN_VARIANCE, MAX_VARIANCE = 1e-9, 1e9
# Just short of one half, so that a decision's sign survives when there is nothing but noise.
_MIN_ERROR_RATE, _MAX_ERROR_RATE = 1e-9, 0.499


def check_bits_per_symbol(value: Any) -> int:
    """The size of a square QAM constellation."""
    if checks.integer("num_bits_per_symbol", value, 2, 10) % 2:
        raise ValueError(f"num_bits_per_symbol must be 2, 4, 6, 8 or 10, got {value}")
    return int(value)


def limit_variance(variance: Tensor) -> Tensor:
    """The variance, clipped to the range in which LLRs stay finite."""
    return ops.minimum(ops.maximum(variance, MIN_VARIANCE), MAX_VARIANCE)


class GaussianDetector(Layer):
    """Sionna's QAM demapper, which takes interference for Gaussian noise.

        llr = log(sum_{s: bit 1} p(y | s) / sum_{s: bit 0} p(y | s))
        p(y | s) = exp(-|y - s|^2 / variance)

    The points ``s`` of the constellation have unit mean power.

    Args:
        num_bits_per_symbol: 2 for QPSK, 4 for 16-QAM, and so on up to 10.
        method: "app" for the sums, "maxlog" for their largest terms.

    Call:
        y: [..., N] complex: equalised symbols. variance: [..., 1], of their noise and interference.

    Returns:
        LLRs [..., N * num_bits_per_symbol]. A positive one speaks for a 1.

    Example:
        >>> import xlsim
        >>> llr = xlsim.link.GaussianDetector()([[1 - 0.5j]], [[2.0]])  # QPSK
        >>> [round(float(value), 2) for value in xlsim.to_numpy(llr)[0]]
        [-1.41, 0.71]
    """

    def __init__(self, num_bits_per_symbol: int = 2, method: str = "app", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_bits_per_symbol = check_bits_per_symbol(num_bits_per_symbol)
        self.method = checks.choice("method", method, ("app", "maxlog"))
        demapper = phy.mapping.Demapper(
            method, "qam", self.num_bits_per_symbol, precision=self.precision
        )
        # As a plain attribute, Keras would wrap a PyTorch block and cast its inputs to float32.
        self._demap = functools.partial(demapper)

    def call(self, y: Tensor, variance: Tensor) -> Tensor:
        """Symbols ``y`` [..., N] and their ``variance`` [..., 1] to LLRs [..., N * bits]."""
        variance = limit_variance(ops.convert(variance, self.real_dtype))
        return self._demap(ops.convert(y, self.complex_dtype), variance)


class HardDetector(GaussianDetector):
    """The bits of the nearest constellation point, to show what soft decisions are worth.

        llr = +-log((1 - p) / p)

    ``p`` is the bit error rate to be expected of the block. So a decoder learns how good the
    decisions are, but not which of them are the better ones. It is called as ``GaussianDetector``.

    Args:
        num_bits_per_symbol: 2 for QPSK, 4 for 16-QAM, and so on up to 10.

    Example:
        >>> import xlsim
        >>> llr = xlsim.link.HardDetector()([[1 - 0.5j]], [[2.0]])  # QPSK
        >>> [round(float(value), 2) for value in xlsim.to_numpy(llr)[0]]
        [-1.03, 1.03]
    """

    def __init__(self, num_bits_per_symbol: int = 2, **kwargs: Any) -> None:
        super().__init__(num_bits_per_symbol, "maxlog", **kwargs)

    def call(self, y: Tensor, variance: Tensor) -> Tensor:
        """Symbols ``y`` [..., N] and their ``variance`` [..., 1] to LLRs [..., N * bits]."""
        llr = super().call(y, variance)
        odds_of_error = ops.exp(-ops.abs(llr))
        error_rate = ops.mean(odds_of_error / (1 + odds_of_error), -1, keepdims=True)
        error_rate = ops.minimum(error_rate, _MAX_ERROR_RATE)
        reliability = ops.log((1 - error_rate) / ops.maximum(error_rate, _MIN_ERROR_RATE))
        return ops.where(llr > 0, reliability, -reliability)
