"""Run a ``Downlink`` on every sub-band of an OFDM grid, between Sionna's shapes and ours."""

from typing import Any

import numpy as np

from xlsim.core import checks, ops, tensors, weights
from xlsim.core.layer import is_built_in
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.downlink import Downlink
from xlsim.estimation.base import Estimator
from xlsim.geometry.array import URA
from xlsim.link import drops
from xlsim.link.seam import phy
from xlsim.link.subbands import Subbands
from xlsim.precoding.base import Precoder


class GridPrecoding:
    """What ``OFDMPrecoder`` and ``PrecodedChannel`` share. They document the arguments.

    Shapes: B drops, U users, M elements, T symbols, F subcarriers, K sub-bands of S subcarriers.
    The channel has T time steps or one, written T'.
    """

    def __init__(
        self, precoder: Any, resource_grid: Any, streams: Any, subband_size: int, array: URA | None
    ) -> None:
        checks.instance("resource_grid", resource_grid, phy.ofdm.ResourceGrid)
        checks.instance("stream_management", streams, phy.mimo.StreamManagement)
        self.num_users = _count_users(resource_grid, streams)
        self.num_symbols, self.fft_size = resource_grid.num_ofdm_symbols, resource_grid.fft_size
        size = checks.integer("subband_size", subband_size, at_most=self.fft_size)
        self.subbands = Subbands(resource_grid, size)
        self.downlink = _as_downlink(precoder, self.num_users)
        self.array = _find_array(self.downlink, array)
        self._order_is_in_doubt = self.array is None

    def channel(self, h: Tensor, name: str = "h") -> Tensor:
        """Sionna's [B, U, 1, 1, M, T', F] to [B, T', F, U * M], with the elements in our order."""
        self._check_channel(name, list(h.shape))
        if self.array is not None:
            h = self.array.from_sionna(h, axis=4)
        elif self._order_is_in_doubt:
            self._order_is_in_doubt = False
            _warn_if_order_matters(self.downlink, self.num_users, h.shape[4])
        return _grid_first(h, self.num_users * h.shape[4])

    def beams(self, h: Tensor, alpha: Any, positions: Any, groups: Any) -> Tensor:
        """[B, T', K, M, U]: the precoding matrices with their powers, from ``channel``'s result.

        ``alpha`` is None or broadcasts to [B, 1, T', F].
        """
        if self.subbands.size > 1:
            h = ops.take(h, self.subbands.centres, axis=2)
        batch_size, steps, bands, entries = ops.shape(h)
        h = ops.reshape(h, (-1, self.num_users, entries // self.num_users))
        drop = ops.arange(batch_size * steps * bands) // (steps * bands)
        if positions is not None:
            positions = drops.check_vectors("positions", positions)
            positions = ops.take(drops.for_each_drop("positions", positions, batch_size), drop, 0)
        if groups is not None:
            users = ops.full((batch_size, self.num_users), 0, "int32")
            groups = ops.take(tensors.per_user("groups", groups, users), drop, 0)
        noise_power = self._noise_power(alpha, batch_size, steps)
        sent = self.downlink.transmission(positions, groups=groups, h=h, noise_power=noise_power)
        amplitude = ops.cast(ops.root(sent.power), self.downlink.real_dtype)
        g = ops.spoil(ops.scale(sent.beams.matrix(), amplitude[:, None, :]), sent.valid)
        return ops.reshape(g, (-1, steps, bands, *g.shape[1:]))

    def precode(self, x: Tensor, g: Tensor) -> Tensor:
        """Sionna's streams [B, 1, U, T, F] to its antenna signals [B, 1, M, T, F]."""
        wanted = [1, self.num_users, self.num_symbols, self.fft_size]
        batches = {x.shape[0], g.shape[0]} - {None}
        if list(x.shape[1:]) != wanted or len(batches) > 1:
            raise ValueError(
                f"x must have shape [batch, tx, streams, symbols, subcarriers] = "
                f"{[g.shape[0], *wanted]}, got {list(x.shape)}"
            )
        _, steps, bands, elements, users = g.shape
        reuses, size = self.num_symbols // steps, self.subbands.size
        # All the symbols that share a matrix go into one product, so that it is never copied.
        x = self.subbands.split(_grid_first(x, users))
        x = ops.swapaxes(ops.reshape(x, (-1, steps, reuses, bands, size * users)), 2, 3)
        x = ops.reshape(x, (-1, steps, bands, reuses * size, users))
        x = ops.matmul(x, g, transpose_b=True)
        x = ops.swapaxes(ops.reshape(x, (-1, steps, bands, reuses, size * elements)), 2, 3)
        x = self.subbands.join(ops.reshape(x, (-1, self.num_symbols, bands, size, elements)))
        x = _grid_last(x, (1, elements))
        return x if self.array is None else self.array.to_sionna(x, axis=2)

    def effective(self, h: Tensor, g: Tensor) -> Tensor:
        """Sionna's effective channel [B, U, 1, 1, U, T, F], on all subcarriers."""
        _, _, bands, elements, users = g.shape
        steps, size = h.shape[1], self.subbands.size
        h = ops.reshape(self.subbands.split(h), (-1, steps, bands, size * users, elements))
        product = ops.matmul(h, g)
        product = ops.reshape(product, (-1, product.shape[1], bands, size, users * users))
        product = self.subbands.join(product)
        shape = (ops.shape(product)[0], self.num_symbols, *product.shape[2:])
        return _grid_last(ops.broadcast_to(product, shape), (users, 1, 1, users))

    def _noise_power(self, alpha: Tensor | None, batch_size: Any, steps: int) -> Tensor | None:
        """[B T' K]: the noise for which ``alpha`` is the MMSE value, ``U noise / power``."""
        if alpha is None:
            return None
        alpha = ops.broadcast_to(alpha, (batch_size, 1, steps, self.fft_size))
        alpha = ops.reshape(ops.take(alpha, self.subbands.centres, axis=3), (-1,))
        return alpha * self.downlink.tx_power / self.num_users

    def _check_channel(self, name: str, shape: list[int]) -> None:
        axes = "[batch, rx, rx antennas, tx, tx antennas, symbols, subcarriers]"
        if len(shape) != 7:
            raise ValueError(f"{name} must have shape {axes}, got {shape}")
        if shape[2] != 1:
            raise ValueError(f"xlsim serves receivers with 1 antenna, but {name} has {shape[2]}")
        if self.array is not None and shape[4] != self.array.num_elements:
            raise ValueError(
                f"the array has {self.array.num_elements} elements, but {name} has {shape[4]} "
                "transmit antennas. A PanelArray must be one panel with polarization='single'."
            )
        steps = shape[5] if shape[5] == 1 else self.num_symbols
        wanted = [shape[0], self.num_users, 1, 1, shape[4], steps, self.fft_size]
        if shape != wanted:
            raise ValueError(
                f"{name} must have shape {axes} = {wanted} (a static one has 1 symbol), got {shape}"
            )


def _grid_first(x: Tensor, size: int) -> Tensor:
    """[B, ..., T, F] to [B, T, F, size]."""
    steps, carriers = x.shape[-2:]
    x = ops.swapaxes(ops.reshape(x, (-1, size, steps * carriers)))
    return ops.reshape(x, (-1, steps, carriers, size))


def _grid_last(x: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """[B, T, F, N] to [B, *sizes, T, F]."""
    _, steps, carriers, size = x.shape
    x = ops.swapaxes(ops.reshape(x, (-1, steps * carriers, size)))
    return ops.reshape(x, (-1, *sizes, steps, carriers))


def _count_users(resource_grid: Any, streams: Any) -> int:
    """The number of users, if Sionna's stream layout is one that we serve."""
    if streams.num_tx != 1:
        raise ValueError(f"xlsim has 1 transmitter, but stream_management has {streams.num_tx}")
    if streams.num_streams_per_tx != streams.num_rx or not streams.rx_tx_association.all():
        raise ValueError(
            f"xlsim sends 1 stream to each receiver, but stream_management has "
            f"{streams.num_streams_per_tx} streams for {streams.num_rx_per_tx} receivers. "
            "Use StreamManagement(np.ones([num_users, 1]), num_users)."
        )
    if (resource_grid.num_tx, resource_grid.num_streams_per_tx) != (1, streams.num_rx):
        raise ValueError(
            f"resource_grid must have num_tx=1 and num_streams_per_tx={streams.num_rx}, "
            f"got {resource_grid.num_tx} and {resource_grid.num_streams_per_tx}"
        )
    return int(streams.num_rx)


def _as_downlink(precoder: Any, num_users: int) -> Downlink:
    if isinstance(precoder, Precoder):  # as in Sionna: unit power for each stream, and alpha = 0
        return Downlink(None, precoder, tx_power=float(num_users), noise_power=0.0)
    if not isinstance(precoder, Downlink):
        raise ValueError(
            f"precoder must be a precoder such as xlsim.ZF(), or a Downlink, got {precoder!r}"
        )
    if getattr(precoder.scheduler, "orthogonal", False):
        raise ValueError(
            "an OFDM grid sends all streams at once, so its scheduler cannot have orthogonal=True. "
            "xlsim.link.Link gives each group its own slot."
        )
    return precoder


def _find_array(downlink: Downlink, given: URA | None) -> URA | None:
    """The array whose order the elements must be put in; None if no part knows of one."""
    checks.instance("array", given, URA, optional=True)
    parts = (downlink.precoder, downlink.scheduler, downlink.channel)
    found = [given, *(getattr(part, "array", None) for part in parts)]
    arrays = [array for array in found if isinstance(array, URA)]
    if not arrays:  # an estimator may know it, or a layer within a part
        found = [getattr(layer, "array", None) for layer in weights.inside(downlink)]
        arrays = [array for array in found if isinstance(array, URA)][:1]
    if len(set(arrays)) > 1:
        raise ValueError(f"array is {arrays[0]}, but the precoder was made for {arrays[-1]}")
    return arrays[0] if arrays else None


def _warn_if_order_matters(downlink: Downlink, num_users: int, num_elements: int) -> None:
    """Try the user's own parts on a shuffled channel: without an array, we cannot sort it."""
    for part in weights.inside(downlink):
        if isinstance(part, Precoder | Estimator) and not is_built_in(type(part)):
            with ops.eagerly():
                is_blind = _ignores_order(part, num_users, num_elements)
            if not is_blind:
                checks.doubt(
                    f"{type(part).__name__} depends on the order of the elements, and gets "
                    "Sionna's, not xlsim's. Pass array= to this block, which then converts it."
                )


def _ignores_order(part: Any, num_users: int, num_elements: int) -> bool:
    def output(h: Tensor) -> np.ndarray:
        if isinstance(part, Estimator):
            return ops.to_numpy(part(h, positions, first_drop=0).h)
        return ops.to_numpy(part.beams(h, positions, noise_power=0.01).by_user())

    draws, order = Draws(0, [0]), np.random.default_rng(0).permutation(num_elements)
    h = draws.complex_normal("channel", (num_users, num_elements), part.real_dtype)
    positions = draws.uniform("place", (num_users, 3), 10, 20)
    if getattr(part, "is_random", False):
        return True  # its errors differ from element to element in any order
    usual, shuffled = output(h)[..., order], output(ops.take(h, order, -1))
    return bool(np.linalg.norm(usual - shuffled) <= 1e-2 * np.linalg.norm(usual))
