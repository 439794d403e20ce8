"""Who sends to whom in Sionna's shapes, and those shapes as ours.

Shapes: B drops, X transmitters, R receivers of A antennas, U streams for each transmitter, M
elements, T symbols, F subcarriers. The channel has T time steps or one, written T'. Our shapes have
B X rows, one for each drop and transmitter.
"""

from typing import Any

import numpy as np

from xlsim.core import checks, ops
from xlsim.core.ops import Tensor
from xlsim.link.seam import phy


class Layout:
    """A resource grid and its stream management. Each antenna of a receiver takes one stream.

    Attributes:
        receivers: [X, U]: the receiver of each stream.
    """

    def __init__(self, resource_grid: Any, streams: Any) -> None:
        checks.instance("resource_grid", resource_grid, phy.ofdm.ResourceGrid)
        checks.instance("stream_management", streams, phy.mimo.StreamManagement)
        self.num_symbols, self.fft_size = resource_grid.num_ofdm_symbols, resource_grid.fft_size
        self.num_tx, self.num_rx = int(streams.num_tx), int(streams.num_rx)
        self.num_streams, served = int(streams.num_streams_per_tx), int(streams.num_rx_per_tx)
        if not served or self.num_streams % served:
            raise ValueError(
                f"stream_management has {self.num_streams} streams for {served} receivers; "
                "each receiver needs one for each of its antennas"
            )
        self.num_antennas = self.num_streams // served
        self.receivers = np.repeat(streams.precoding_ind, self.num_antennas, axis=1)

    def check_channel(self, name: str, shape: list[int]) -> None:
        axes = "[batch, rx, rx antennas, tx, tx antennas, symbols, subcarriers]"
        if len(shape) != 7:
            raise ValueError(f"{name} must have shape {axes}, got {shape}")
        if shape[2] != self.num_antennas:
            needed = shape[2] * self.num_streams // self.num_antennas
            raise ValueError(
                f"stream_management is for receivers with {self.num_antennas} antenna(s), but "
                f"{name} has {shape[2]}; as in Sionna, each antenna takes one stream, so "
                f"num_streams_per_tx must be {needed}"
            )
        steps = shape[5] if shape[5] == 1 else self.num_symbols
        sizes = self.num_rx, self.num_antennas, self.num_tx, shape[4], steps, self.fft_size
        if shape != (wanted := [shape[0], *sizes]):
            raise ValueError(
                f"{name} must have shape {axes} = {wanted} (a static one has 1 symbol), got {shape}"
            )

    def channel(self, h: Tensor, served_only: bool) -> Tensor:
        """[B, R, A, X, M, T', F] to [B X, T', F, R A M], or to [B X, T', F, U M]."""
        antennas = self.num_rx * self.num_antennas
        if self.num_tx > 1:
            heard = np.arange(antennas)
            if served_only:
                own = np.arange(self.num_streams) % self.num_antennas
                heard = self.receivers * self.num_antennas + own
            links = heard * self.num_tx + np.arange(self.num_tx)[:, None]
            h = ops.reshape(h, (-1, antennas * self.num_tx, *h.shape[4:]))
            h, antennas = ops.take(h, links.ravel(), 1), links.shape[1]
        return grid_first(h, antennas * h.shape[-3])

    def effective(self, product: Tensor) -> Tensor:
        """[B X, T', F, R A U] to [B, R, A, X, U, T, F]."""
        x = grid_last(product, (self.num_tx, self.num_rx * self.num_antennas, self.num_streams))
        sizes = self.num_rx, self.num_antennas, self.num_tx
        x = ops.reshape(ops.swapaxes(x, 1, 2), (-1, *sizes, *x.shape[3:]))
        return ops.broadcast_to(x, (*ops.shape(x)[:5], self.num_symbols, self.fft_size))

    def by_stream(self, name: str, x: Tensor) -> Tensor:
        """A value for each receiver, [B, R, ...], as [B X, U, ...]."""
        if x.shape[1] != self.num_rx:
            raise ValueError(f"{name} holds {x.shape[1]} users, but there are {self.num_rx}")
        x = ops.take(x, self.receivers.ravel(), 1)
        return ops.reshape(x, (-1, self.num_streams, *x.shape[2:]))


def grid_first(x: Tensor, size: int) -> Tensor:
    """[..., T, F] to [rows, T, F, size]."""
    steps, carriers = x.shape[-2:]
    x = ops.swapaxes(ops.reshape(x, (-1, size, steps * carriers)))
    return ops.reshape(x, (-1, steps, carriers, size))


def grid_last(x: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """[rows, T, F, N] to [B, *sizes, T, F]."""
    _, steps, carriers, size = x.shape
    x = ops.swapaxes(ops.reshape(x, (-1, steps * carriers, size)))
    return ops.reshape(x, (-1, *sizes, steps, carriers))
