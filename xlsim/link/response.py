"""From the paths of a channel model to its response on an OFDM grid, in little memory.

Shapes: L pairs of a receiving antenna and an element, P paths, T time steps, F subcarriers.
"""

import math
from typing import Any

import numpy as np

from xlsim.core import checks, ops, pieces
from xlsim.core.ops import Tensor
from xlsim.link.channel import ChannelModel
from xlsim.link.seam import phy

_PIECE = 1_000_000  # entries of the response that are formed at once
_AXES_OF_A_LINK = (2, 4, 5, 6)  # antennas, elements, time steps and subcarriers


class GenerateOFDMChannel(phy.Object):
    """Sionna's block of that name, for channels that have a delay for each element.

        h[t, k] = sum over paths of a[t] exp(-j 2 pi k spacing tau)

    Subcarrier k counts from the centre. Sionna's block forms each path on each subcarrier before it
    sums. Here k is a coarse step plus a fine one, so F subcarriers take ``2 sqrt(F)`` phases for a
    path, and a matrix product sums them. A ``ChannelModel``'s delays stay float64 on the way.

    Args:
        channel_model: A ``ChannelModel``, or any of Sionna's.
        resource_grid: Sionna's.
        normalize_channel: Give each link a mean gain of 1.
        precision: By default that of the model.

    Call:
        batch_size: B. It may be None for fixed positions.

    Returns:
        ``h`` [B, R, A, X, M, T, F] of the next drops: R receivers of A antennas, X transmitters of
        M elements, T symbols and F subcarriers. A static model has T = 1.

    Example:
        >>> import xlsim
        >>> from sionna.phy.ofdm import ResourceGrid
        >>> from xlsim import link
        >>> channel = xlsim.NearFieldChannel(xlsim.URA(4, 2, 28e9))
        >>> model = link.ChannelModel(channel, [[30, 0, 0]], static=True)
        >>> tuple(link.GenerateOFDMChannel(model, ResourceGrid(14, 12, 120e3))(2).shape)
        (2, 1, 1, 1, 8, 1, 12)
    """

    def __init__(
        self,
        channel_model: Any,
        resource_grid: Any,
        normalize_channel: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        if not callable(channel_model) or hasattr(channel_model, "paths"):
            raise ValueError(
                "channel_model must be one such as xlsim.link.ChannelModel(channel, users), "
                f"got {channel_model!r}"
            )
        checks.instance("resource_grid", resource_grid, phy.ofdm.ResourceGrid)
        super().__init__(precision=precision or getattr(channel_model, "precision", None), **kwargs)
        self._model = channel_model
        self._grid = resource_grid
        self._normalize = checks.flag("normalize_channel", normalize_channel)
        self._spacing = float(ops.to_numpy(resource_grid.subcarrier_spacing))
        self._symbol_rate = 1 / float(ops.to_numpy(resource_grid.ofdm_symbol_duration))

    @ops.entry
    def __call__(self, batch_size: Any = None) -> Tensor:
        gains, delays = self._draw(batch_size)
        gains = ops.cast(gains, "complex64" if self.precision == "single" else "complex128")
        *pair_axes, num_paths, num_steps = ops.shape(gains)
        if len(delays.shape) == 4:  # [B, R, X, P], the same for all antennas and elements
            delays = delays[:, :, None, :, None]
        turns = -self._spacing * ops.cast(delays, "float64")
        turns = ops.broadcast_to(turns, (*pair_axes, num_paths))

        fft_size = int(self._grid.fft_size)
        gains = ops.reshape(gains, (-1, num_paths, num_steps))
        h = _in_pieces(gains, ops.reshape(turns, (-1, num_paths)), fft_size)
        h = ops.reshape(h, (*pair_axes, num_steps, fft_size))
        if not self._normalize:
            return h
        return ops.scale(h, ops.inverse_root(ops.mean(ops.abs2(h), _AXES_OF_A_LINK, keepdims=True)))

    def _draw(self, batch_size: Any) -> tuple[Tensor, Tensor]:
        """The model's gains and delays. A subclass that has its own call is asked through that."""
        has_exact_delays = type(self._model).__call__ is ChannelModel.__call__
        draw = self._model.with_exact_delays if has_exact_delays else self._model
        return draw(batch_size, self._grid.num_ofdm_symbols, self._symbol_rate)


def _in_pieces(gains: Tensor, turns: Tensor, fft_size: int) -> Tensor:
    """``_response``, for a few of the L pairs at a time."""
    num_pairs, num_paths, num_steps = (size or 0 for size in gains.shape)  # 0 if not yet known
    entries = num_pairs * num_steps * max(fft_size, 2 * num_paths * math.isqrt(fft_size))
    num_pieces = pieces.even_count(num_pairs, entries / _PIECE)
    if num_pieces < 2 or ops.is_recording_gradients():
        return _response(gains, turns, fft_size)
    response = ops.compiled(_response, entries)

    def piece(rows: Tensor) -> dict[str, Tensor]:
        return {"h": response(ops.take(gains, rows, 0), ops.take(turns, rows, 0), fft_size)}

    all_rows = pieces.cut(num_pairs, num_pieces)
    h = ops.each_piece(piece, ops.convert(all_rows, "int32"))["h"]
    return h if all_rows.size == num_pairs else h[:num_pairs]


def _response(gains: Tensor, turns: Tensor, fft_size: int) -> Tensor:
    """[L, T, F], for gains [L, P, T] whose phases move by ``turns`` [L, P] with each subcarrier.

    h[t, coarse + fine] = sum over p of (gain[p, t] z[p]^coarse) z[p]^fine,  z = exp(j 2 pi turns)
    """
    dtype = ops.real_dtype(gains)
    num_fine = math.ceil(math.sqrt(fft_size))
    fine_steps = np.arange(num_fine, dtype=float)
    coarse_steps = np.arange(0, fft_size, num_fine, dtype=float) - fft_size // 2
    num_coarse = len(coarse_steps)
    coarse = ops.phasor(turns[:, None] * ops.convert(coarse_steps[:, None]), dtype, is_cheap=True)
    fine = ops.phasor(turns[..., None] * ops.convert(fine_steps), dtype, is_cheap=True)

    num_pairs, num_paths, num_steps = ops.shape(gains)
    weighted = ops.times(ops.swapaxes(gains)[:, :, None], coarse[:, None])  # [L, T, coarse, P]
    h = ops.matmul(ops.reshape(weighted, (num_pairs, num_steps * num_coarse, num_paths)), fine)
    return ops.reshape(h, (num_pairs, num_steps, num_coarse * num_fine))[..., :fft_size]
