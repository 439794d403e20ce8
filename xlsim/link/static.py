"""The lean way to send a slot through a channel that does not change during it."""

from typing import Any

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.link.seam import phy


class ApplyStaticChannel(phy.Block):
    """Sionna's ``ApplyOFDMChannel`` for a channel with one time step, in far less memory.

        y[f] = h[f] x[f] + n[f]    on each subcarrier f

    Sionna's block forms every product of a channel entry and a symbol before it sums, which takes
    as much memory as a copy of the channel for each symbol. This one multiplies matrices.

    Call:
        x: [B, X, M, T, F]: X transmitters of M elements, T symbols and F subcarriers.
        h: [B, R, A, X, M, 1, F], for R receivers of A antennas.
        no: The variance of the noise. None adds none.

    Returns:
        ``y`` [B, R, A, T, F].

    Example:
        >>> import numpy as np, xlsim
        >>> from xlsim import link
        >>> x = np.ones([1, 1, 4, 14, 12], "complex64")
        >>> h = np.full([1, 2, 1, 1, 4, 1, 12], 0.5, "complex64")
        >>> y = xlsim.to_numpy(link.ApplyStaticChannel()(x, h))
        >>> y.shape, float(y.real.mean())
        ((1, 2, 1, 14, 12), 2.0)
    """

    def __init__(self, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision=precision, **kwargs)
        self._awgn = phy.channel.AWGN(precision=self.precision, **kwargs)

    @ops.entry
    def call(self, x: Tensor, h: Tensor, no: Any = None) -> Tensor:
        _check_shapes(x, h)
        _, num_tx, num_elements, num_symbols, fft_size = x.shape
        _, num_rx, num_antennas, *_ = h.shape
        num_inputs, num_outputs = num_tx * num_elements, num_rx * num_antennas

        # y^T = x^T h^T: [B, F, T, outputs] = [B, F, T, inputs] @ [B, F, inputs, outputs]
        h = ops.swapaxes(ops.reshape(h, (-1, num_outputs, num_inputs, fft_size)), 1, 3)
        x = ops.swapaxes(ops.reshape(x, (-1, num_inputs, num_symbols, fft_size)), 1, 3)
        y = ops.swapaxes(ops.matmul(x, h), 1, 3)
        y = ops.reshape(y, (-1, num_rx, num_antennas, num_symbols, fft_size))
        return y if no is None else self._awgn(y, no)


def _check_shapes(x: Tensor, h: Tensor) -> None:
    if len(x.shape) == 5:
        _, num_tx, num_elements, _, fft_size = x.shape
        if tuple(h.shape[3:]) == (num_tx, num_elements, 1, fft_size):
            return
    raise ValueError(
        "x must have shape [batch, tx, elements, symbols, subcarriers] and h "
        "[batch, rx, rx antennas, tx, elements, 1, subcarriers], "
        f"got {list(x.shape)} and {list(h.shape)}"
    )
