"""Detectors: equalised symbols in, log-likelihood ratios out."""

import functools
from typing import Any

from xlsim.core import checks, ops
from xlsim.core.layer import Layer
from xlsim.core.ops import Tensor
from xlsim.link.seam import phy

# Variances are kept within these, 90 dB either way, so that LLRs stay finite in single precision.
MIN_VARIANCE, MAX_VARIANCE = 1e-9, 1e9


def check_bits_per_symbol(value: Any) -> int:
    """The size of a square QAM constellation."""
    if checks.integer("num_bits_per_symbol", value, 2, 10) % 2:
        raise ValueError(f"num_bits_per_symbol must be 2, 4, 6, 8 or 10, got {value}")
    return int(value)


def limit_variance(variance: Tensor) -> Tensor:
    return ops.minimum(ops.maximum(variance, MIN_VARIANCE), MAX_VARIANCE)


class GaussianDetector(Layer):
    """Sionna's QAM demapper, which takes interference for Gaussian noise.

    ``llr = log(sum_{s: bit 1} p(y | s) / sum_{s: bit 0} p(y | s))``, with
    ``p(y | s) = exp(-|y - s|^2 / variance)``.

    Args:
        num_bits_per_symbol: 2 for QPSK, 4 for 16-QAM, and so on up to 10.
        method: "app" for the sums, "maxlog" for their largest terms.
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
    """The bits of the nearest constellation point.

    ``llr = +-log((1 - p) / p)``, where ``p`` is the bit error rate to be expected of the block:
    a decoder learns how good the decisions are, but not which of them are the better ones.

    Args:
        num_bits_per_symbol: 2 for QPSK, 4 for 16-QAM, and so on up to 10.
    """

    def __init__(self, num_bits_per_symbol: int = 2, **kwargs: Any) -> None:
        super().__init__(num_bits_per_symbol, "maxlog", **kwargs)

    def call(self, y: Tensor, variance: Tensor) -> Tensor:
        """Symbols ``y`` [..., N] and their ``variance`` [..., 1] to LLRs [..., N * bits]."""
        llr = super().call(y, variance)
        odds = ops.exp(-ops.abs(llr))
        # Just short of one half, so that the sign survives when there is nothing but noise.
        error_rate = ops.minimum(ops.mean(odds / (1 + odds), -1, keepdims=True), 0.499)
        reliability = ops.log((1 - error_rate) / ops.maximum(error_rate, MIN_VARIANCE))
        return ops.where(llr > 0, reliability, -reliability)
