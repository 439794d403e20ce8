"""Run a ``Downlink`` on every sub-band of an OFDM grid, for each transmitter."""

from typing import Any

import numpy as np

from xlsim.core import checks, ops, tensors, weights
from xlsim.core.layer import is_built_in
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.estimation.base import Estimator
from xlsim.geometry.base import AntennaArray, checked_array
from xlsim.link import drops
from xlsim.link.layout import Layout, grid_first, grid_last
from xlsim.link.subbands import Subbands
from xlsim.models.downlink import Downlink
from xlsim.precoding.base import Precoder


class GridPrecoding:
    """What ``OFDMPrecoder`` and ``PrecodedChannel`` share. They document the arguments.

    Shapes are those of ``layout``, with K sub-bands of S subcarriers.
    """

    def __init__(
        self, precoder: Any, resource_grid: Any, streams: Any, subband_size: int, array: Any
    ) -> None:
        self.layout = layout = Layout(resource_grid, streams)
        size = checks.integer("subband_size", subband_size, at_most=layout.fft_size)
        self.subbands = Subbands(resource_grid, size)
        precoders = precoder if isinstance(precoder, list | tuple) else [precoder]
        if precoders is precoder and len(precoders) != layout.num_tx:
            raise ValueError(
                f"precoder lists {len(precoders)}, but there are {layout.num_tx} transmitter(s)"
            )
        self.downlinks = [_as_downlink(x, layout.num_streams) for x in precoders]
        # Delay lines change the beams within a sub-band too.
        is_fine = any(_spans_band(x.precoder) for x in self.downlinks)
        self.applied = Subbands(resource_grid, 1) if is_fine else self.subbands
        arrays = [found for x in self.downlinks if (found := _find_array(x, array))]
        if len({x.to_sionna(np.arange(x.num_elements)).tobytes() for x in arrays}) > 1:
            raise ValueError(f"all transmitters need arrays of one shape, got {arrays}")
        self.array = arrays[0] if arrays else None
        self._order_is_in_doubt = self.array is None

    def in_our_order(self, h: Tensor, name: str = "h") -> Tensor:
        """Sionna's channel, checked, and with its elements sorted."""
        self.layout.check_channel(name, list(h.shape))
        if self.array is None:
            for downlink in self.downlinks if self._order_is_in_doubt else ():
                _warn_if_order_matters(downlink, self.layout.num_streams, h.shape[4])
            self._order_is_in_doubt = False
            return h
        if h.shape[4] != self.array.num_elements:
            raise ValueError(
                f"the array has {self.array.num_elements} elements, but {name} has {h.shape[4]} "
                "transmit antennas. A dual-polarised PanelArray needs an array with "
                "polarization='cross' or 'VH', and one of several panels an xlsim.Array."
            )
        return self.array.from_sionna(h, axis=4)

    def beams(
        self, h: Tensor, alpha: Any, positions: Any, groups: Any, received: bool = False
    ) -> Tensor:
        """[B X, T', K, M, U]: the matrices with their powers, for the sub-bands of ``applied``.

        ``h`` [B X, T', F, U M] has the served antennas. ``alpha`` is None or broadcasts to
        [B, X, T', F]. With ``received``, for sub-bands of one subcarrier, it gives ``h @ g``
        [B X, T', F, U, U] in their place, which most precoders know without forming ``g``.
        """
        layout, centres = self.layout, self.subbands.centres
        if self.subbands.size > 1:
            h = ops.take(h, centres, axis=2)
        batch_size, steps = ops.shape(h)[0] // layout.num_tx, h.shape[1]
        if alpha is not None:
            alpha = ops.broadcast_to(alpha, (batch_size, layout.num_tx, steps, layout.fft_size))
            alpha = ops.reshape(ops.take(alpha, centres, axis=3), (-1, steps * len(centres)))
        if positions is not None:
            if len(self.downlinks) < layout.num_tx and self.downlinks[0].array:
                raise ValueError(
                    f"positions mean something else to each of the {layout.num_tx} transmitters; "
                    "give a list of precoders, each made for its own array's pose, or no positions"
                )
            positions = drops.check_vectors("positions", positions)
            positions = drops.for_each_drop("positions", positions, batch_size)
            positions = layout.by_stream("positions", positions)
        if groups is not None:
            users = ops.full((batch_size, layout.num_rx), 0, "int32")
            groups = layout.by_stream("groups", tensors.per_user("groups", groups, users))
        given = h, alpha, positions, groups
        if len(self.downlinks) == 1:
            return self._design(self.downlinks[0], received, *given)
        each = []
        for tx, downlink in enumerate(self.downlinks):
            rows = ops.arange(batch_size) * layout.num_tx + tx
            own = (None if x is None else ops.take(x, rows, 0) for x in given)
            each.append(self._design(downlink, received, *own))
        return ops.reshape(ops.stack(each, 1), (-1, *each[0].shape[1:]))

    def _design(
        self, downlink: Downlink, received: bool, h: Tensor, alpha: Any, *known: Any
    ) -> Tensor:
        """The beams of some rows, each of whose time steps and sub-bands is a drop of its own."""
        (rows, steps, bands, entries), streams = ops.shape(h), self.layout.num_streams
        h = ops.reshape(h, (-1, streams, entries // streams))
        row = ops.arange(rows * steps * bands) // (steps * bands)
        positions, groups = (None if x is None else ops.take(x, row, 0) for x in known)
        # The noise for which alpha is the MMSE value, U noise / power.
        noise = None if alpha is None else ops.reshape(alpha, (-1,)) * downlink.tx_power / streams
        band, size = self.subbands.band, self.subbands.size
        sent = downlink.transmission(positions, groups=groups, h=h, noise_power=noise, band=band)
        amplitude = ops.cast(ops.root(sent.power), downlink.real_dtype)[:, None, :]
        if self.applied.size == size:
            g = sent.beams.effective(sent.h) if received else sent.beams.matrix()
            g = ops.set_nan(ops.scale(g, amplitude), sent.valid)
            return ops.reshape(g, (-1, steps, bands, *g.shape[1:]))
        hertz = ops.take(
            ops.convert(self.subbands.offsets), ops.arange(rows * steps * bands) % bands, 0
        )
        g = ops.set_nan(ops.scale(sent.beams.across(hertz), amplitude[:, None]), sent.valid)
        g = self.subbands.join(ops.reshape(g, (-1, steps, bands, size, entries)))
        return ops.reshape(g, (-1, steps, g.shape[2], entries // streams, streams))

    def precode(self, x: Tensor, g: Tensor) -> Tensor:
        """Sionna's streams [B, X, U, T, F] to its antenna signals [B, X, M, T, F]."""
        layout = self.layout
        wanted = [layout.num_tx, layout.num_streams, layout.num_symbols, layout.fft_size]
        batch_size = g.shape[0] and g.shape[0] // layout.num_tx
        if list(x.shape[1:]) != wanted or len({x.shape[0], batch_size} - {None}) > 1:
            raise ValueError(
                f"x must have shape [batch, tx, streams, symbols, subcarriers] = "
                f"{[batch_size, *wanted]}, got {list(x.shape)}"
            )
        _, steps, bands, elements, users = g.shape
        reuses, size = layout.num_symbols // steps, self.applied.size
        # All the symbols that share a matrix go into one product, so that it is never copied.
        x = self.applied.split(grid_first(x, users))
        x = ops.swapaxes(ops.reshape(x, (-1, steps, reuses, bands, size * users)), 2, 3)
        x = ops.reshape(x, (-1, steps, bands, reuses * size, users))
        x = ops.matmul(x, g, transpose_b=True)
        x = ops.swapaxes(ops.reshape(x, (-1, steps, bands, reuses, size * elements)), 2, 3)
        x = self.applied.join(ops.reshape(x, (-1, layout.num_symbols, bands, size, elements)))
        x = grid_last(x, (layout.num_tx, elements))
        return x if self.array is None else self.array.to_sionna(x, axis=2)

    def effective(self, h: Tensor, g: Tensor) -> Tensor:
        """Sionna's [B, R, A, X, U, T, F] on all subcarriers, from ``h`` [B X, T', F, R A M]."""
        _, _, bands, elements, users = g.shape
        steps, size, antennas = h.shape[1], self.applied.size, h.shape[3] // elements
        h = ops.reshape(self.applied.split(h), (-1, steps, bands, size * antennas, elements))
        product = ops.matmul(h, g)
        product = ops.reshape(product, (-1, product.shape[1], bands, size, antennas * users))
        return self.layout.effective(self.applied.join(product))


def _spans_band(precoder: Precoder) -> bool:
    inner = [x for x in weights.inside(precoder) if getattr(x, "spans_band", False)]
    if inner and not precoder.spans_band:
        checks.warn(
            f"{type(inner[0]).__name__} is set anew for each sub-band, as no hardware can be, "
            f"since {type(precoder).__name__} does not pass context.band on to it"
        )
    return precoder.spans_band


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


def _find_array(downlink: Downlink, given: Any) -> AntennaArray | None:
    """The array whose order the elements must be put in; None if no part knows of one."""
    checked_array(given, optional=True)
    arrays = [array for array in (given, downlink.array) if isinstance(array, AntennaArray)]
    if not arrays:  # a layer within a part may know it
        found = [getattr(layer, "array", None) for layer in weights.inside(downlink)]
        arrays = [array for array in found if isinstance(array, AntennaArray)][:1]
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
                checks.warn(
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
