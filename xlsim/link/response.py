"""From the paths of a channel model to its response on an OFDM grid, in little memory."""

import math
from typing import Any

import numpy as np

from xlsim.core import checks, ops, pieces
from xlsim.core.ops import Tensor
from xlsim.link.seam import phy

_PIECE = 1_000_000  # entries of the response that are formed at once


class GenerateOFDMChannel(phy.Object):
    """Sionna's block of that name, for channels that have a delay for each element.

    Sionna's forms each path on each subcarrier before it sums. Here a subcarrier is a coarse step
    plus a fine one, so F subcarriers take ``2 sqrt(F)`` phases a path, and a product sums them.

    Args:
        channel_model: A ``ChannelModel``, or any of Sionna's.
        resource_grid: Sionna's.
        normalize_channel: Give each link a mean gain of 1.
        precision: By default that of the model.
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
        self._model, self._grid = channel_model, resource_grid
        self._normalize = checks.flag("normalize_channel", normalize_channel)
        self._spacing = float(ops.to_numpy(resource_grid.subcarrier_spacing))
        self._rate = 1 / float(ops.to_numpy(resource_grid.ofdm_symbol_duration))

    @ops.entry
    def __call__(self, batch_size: Any = None) -> Tensor:
        """The next drops, [B, R, A, X, M, T, F]. A static model has one time step."""
        gains, delays = self._model(batch_size, self._grid.num_ofdm_symbols, self._rate)
        gains = ops.cast(gains, "complex64" if self.precision == "single" else "complex128")
        *links, paths, steps = ops.shape(gains)
        if len(delays.shape) == 4:  # the same for all antennas
            delays = delays[:, :, None, :, None]
        turns = ops.broadcast_to(-self._spacing * ops.cast(delays, "float64"), (*links, paths))
        gains, turns = ops.reshape(gains, (-1, paths, steps)), ops.reshape(turns, (-1, paths))
        size = int(self._grid.fft_size)
        h = ops.reshape(_in_pieces(gains, turns, size), (*links, steps, size))
        if not self._normalize:
            return h
        return ops.scale(h, ops.inverse_root(ops.mean(ops.abs2(h), (2, 4, 5, 6), keepdims=True)))


def _in_pieces(gains: Tensor, turns: Tensor, size: int) -> Tensor:
    """``_response``, for a few links at a time."""
    links, paths, steps = gains.shape
    entries = (links or 0) * (steps or 0) * max(size, 2 * (paths or 0) * math.isqrt(size))
    count = pieces.even_count(links or 0, entries / _PIECE)
    if count < 2 or ops.is_recording_gradients():
        return _response(gains, turns, size)
    rows = pieces.cut(links, count)
    step = ops.compiled(_response, entries)

    def piece(rows: Tensor) -> dict[str, Tensor]:
        return {"h": step(ops.take(gains, rows, 0), ops.take(turns, rows, 0), size)}

    h = ops.each_piece(piece, ops.convert(rows, "int32"))["h"]
    return h if rows.size == links else h[:links]


def _response(gains: Tensor, turns: Tensor, size: int) -> Tensor:
    """[L, T, F], for gains [L, P, T] whose phases move by ``turns`` [L, P] with each subcarrier."""
    width, dtype = math.ceil(math.sqrt(size)), ops.real_dtype(gains)
    starts = np.arange(0.0, size, width) - size // 2
    coarse = ops.phasor(turns[:, None] * ops.convert(starts[:, None]), dtype, is_cheap=True)
    fine = ops.phasor(turns[..., None] * ops.convert(np.arange(1.0 * width)), dtype, is_cheap=True)
    links, paths, steps = ops.shape(gains)
    weighted = ops.times(ops.swapaxes(gains)[:, :, None], coarse[:, None])
    h = ops.matmul(ops.reshape(weighted, (links, steps * len(starts), paths)), fine)
    return ops.reshape(h, (links, steps, len(starts) * width))[..., :size]
