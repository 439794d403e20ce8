"""Run a ``Downlink`` on every sub-band of an OFDM grid, for each transmitter.

This is only a change of axes. Each time step and sub-band of a transmitter becomes a drop of
``Downlink.transmission``, and its beams are put back on the grid. Shapes are those of ``axes``,
with K sub-bands.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from xlsim.chain.transmission import Transmission
from xlsim.core import checks, ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.traits import own_traits
from xlsim.core.weights import inside
from xlsim.link import drops
from xlsim.link.axes import GridAxes, grid_first, grid_last
from xlsim.link.order import ElementOrder
from xlsim.link.subbands import Subbands
from xlsim.models.downlink import Downlink
from xlsim.precoding.base import Precoder


class GridInput(NamedTuple):
    """What the transmitters design their beams from. Each field but ``h`` may be None.

    Attributes:
        h: [B X, T', K, U M]: the channels to the served antennas, in the middle of each sub-band.
        alpha: [B X, T' K]: Sionna's regularisation.
        positions: [B X, U, 3].
        groups: [B X, U].
    """

    h: Tensor
    alpha: Tensor | None
    positions: Tensor | None
    groups: Tensor | None

    def take(self, rows: Tensor) -> "GridInput":
        return GridInput(*(_take_rows(field, rows) for field in self))


class GridPrecoding:
    """What ``OFDMPrecoder`` and ``PrecodedChannel`` share. They document the arguments.

    Attributes:
        downlinks: One for all transmitters, or one for each.
        subbands: Those for which beams are designed.
        applied: Those within which the beams are the same. With delay lines, single subcarriers.
    """

    def __init__(
        self, precoder: Any, resource_grid: Any, streams: Any, subband_size: int, array: Any
    ) -> None:
        self.axes = axes = GridAxes(resource_grid, streams)
        size = checks.integer("subband_size", subband_size, at_most=axes.fft_size)
        self.subbands = Subbands(resource_grid, size)
        is_list = isinstance(precoder, list | tuple)
        if is_list and len(precoder) != axes.num_tx:
            raise ValueError(
                f"precoder lists {len(precoder)}, but there are {axes.num_tx} transmitter(s)"
            )
        precoders = precoder if is_list else [precoder]
        self.downlinks = [_as_downlink(one, axes.num_streams) for one in precoders]
        for downlink in self.downlinks:
            _warn_of_hidden_analog_beams(downlink.precoder)
        spans_band = any(own_traits(downlink.precoder).spans_band for downlink in self.downlinks)
        self.applied = Subbands(resource_grid, 1) if spans_band else self.subbands
        self.order = ElementOrder(self.downlinks, array)

    def checked_channel(self, name: str, h: Tensor) -> Tensor:
        """Sionna's channel [B, R, A, X, M, T', F], with its elements in our order."""
        h = ops.cast(ops.convert(h), self.downlinks[0].complex_dtype)
        self.axes.check_channel(name, list(h.shape))
        return self.order.from_sionna(name, h, self.axes.num_streams)

    def input(self, h: Tensor, alpha: Tensor | None, positions: Any, groups: Any) -> GridInput:
        """From ``h`` [B X, T', F, U M], and an ``alpha`` that broadcasts to [B, X, T', F]."""
        axes, centres = self.axes, self.subbands.centres
        if self.subbands.size > 1:
            h = ops.take(h, centres, axis=2)
        batch_size, steps = ops.shape(h)[0] // axes.num_tx, h.shape[1]
        if alpha is not None:
            alpha = ops.broadcast_to(alpha, (batch_size, axes.num_tx, steps, axes.fft_size))
            alpha = ops.reshape(ops.take(alpha, centres, axis=3), (-1, steps * len(centres)))
        if positions is not None:
            positions = axes.by_stream("positions", self._checked_positions(positions, batch_size))
        if groups is not None:
            receivers = ops.full((batch_size, axes.num_rx), 0, "int32")
            groups = axes.by_stream("groups", tensors.per_user("groups", groups, receivers))
        return GridInput(h, alpha, positions, groups)

    def _checked_positions(self, positions: Any, batch_size: Any) -> Tensor:
        """[B, R, 3] float64."""
        if len(self.downlinks) < self.axes.num_tx and self.downlinks[0].array:
            raise ValueError(
                f"positions mean something else to each of the {self.axes.num_tx} transmitters; "
                "give a list of precoders, each made for its own array's pose, or no positions"
            )
        vectors = drops.check_vectors("positions", positions)
        if hasattr(positions, "dtype"):  # this warns of map coordinates in float32
            tensors.as_positions(positions if len(positions.shape) == 3 else positions[None])
        return drops.for_each_drop("positions", vectors, batch_size)

    def beams(self, given: GridInput) -> Tensor:
        """``g`` [B X, T', K, M, U] with its powers, for the sub-bands of ``applied``."""
        if self.applied.size == self.subbands.size:
            return self._on_grid(given, _matrices)
        g = self._on_grid(given, self._matrices_across_subband)  # [B X, T', K, size, M, U]
        _, steps, bands, size, elements, streams = g.shape
        g = self.subbands.join(ops.reshape(g, (-1, steps, bands, size, elements * streams)))
        return ops.reshape(g, (-1, steps, self.axes.fft_size, elements, streams))

    def own_effective(self, given: GridInput) -> Tensor:
        """``h @ g`` [B X, T', K, U U] at the served antennas, mostly without forming ``g``."""
        effective = self._on_grid(given, _effective)
        _, steps, bands, streams, _ = effective.shape
        return ops.reshape(effective, (-1, steps, bands, streams * streams))

    def _on_grid(self, given: GridInput, result: Callable[[Transmission], Tensor]) -> Tensor:
        """[B X, T', K, ...]: some ``result`` [drops, ...] of each transmitter's ``Downlink``."""
        steps, bands = given.h.shape[1:3]

        def of(downlink: Downlink, rows: GridInput) -> Tensor:
            sent = self._transmission(downlink, rows)
            values = ops.set_nan(result(sent), sent.valid)
            return ops.reshape(values, (-1, steps, bands, *values.shape[1:]))

        if len(self.downlinks) == 1:
            return of(self.downlinks[0], given)
        num_tx = self.axes.num_tx
        first_rows = ops.arange(ops.shape(given.h)[0] // num_tx) * num_tx
        each = [of(x, given.take(first_rows + tx)) for tx, x in enumerate(self.downlinks)]
        return ops.reshape(ops.stack(each, 1), (-1, *each[0].shape[1:]))

    def _transmission(self, downlink: Downlink, given: GridInput) -> Transmission:
        """Run the chain, with a drop for each row, time step and sub-band."""
        rows, steps, bands, entries = ops.shape(given.h)
        streams = self.axes.num_streams
        row_of_drop = ops.arange(rows * steps * bands) // (steps * bands)
        noise_power = None
        if given.alpha is not None:  # alpha = streams noise_power / tx_power
            noise_power = ops.reshape(given.alpha, (-1,)) * downlink.tx_power / streams
        return downlink.transmission(
            _take_rows(given.positions, row_of_drop),
            groups=_take_rows(given.groups, row_of_drop),
            h=ops.reshape(given.h, (-1, streams, entries // streams)),
            noise_power=noise_power,
            band=self.subbands.band,
        )

    def _matrices_across_subband(self, sent: Transmission) -> Tensor:
        """[drops, size, M, U]: the beams on each subcarrier of a drop's sub-band."""
        subband_of_drop = ops.arange(ops.shape(sent.h)[0]) % len(self.subbands.centres)
        offsets = ops.take(ops.convert(self.subbands.offsets), subband_of_drop, 0)
        return ops.scale(sent.beams.across(offsets), _amplitudes(sent)[:, None])

    def precode(self, x: Tensor, g: Tensor) -> Tensor:
        """``g @ x``: from Sionna's streams [B, X, U, T, F] to antenna signals [B, X, M, T, F]."""
        axes, size = self.axes, self.applied.size
        x = ops.cast(ops.convert(x), ops.dtype(g))
        self._check_streams(x, g)
        _, steps, bands, elements, streams = g.shape
        per_step = axes.num_symbols // steps
        # All the symbols that share a matrix go into one product, so that it is never copied.
        x = self.applied.split(grid_first(x, streams))
        x = ops.swapaxes(ops.reshape(x, (-1, steps, per_step, bands, size * streams)), 2, 3)
        x = ops.reshape(x, (-1, steps, bands, per_step * size, streams))
        x = ops.matmul(x, g, transpose_b=True)
        x = ops.swapaxes(ops.reshape(x, (-1, steps, bands, per_step, size * elements)), 2, 3)
        x = self.applied.join(ops.reshape(x, (-1, axes.num_symbols, bands, size, elements)))
        return self.order.to_sionna(grid_last(x, (axes.num_tx, elements)))

    def _check_streams(self, x: Tensor, g: Tensor) -> None:
        axes = self.axes
        wanted = [axes.num_tx, axes.num_streams, axes.num_symbols, axes.fft_size]
        batch_size = None if g.shape[0] is None else g.shape[0] // axes.num_tx
        if list(x.shape[1:]) != wanted or sizes_differ(x.shape[0], batch_size):
            raise ValueError(
                f"x must have shape [batch, tx, streams, symbols, subcarriers] = "
                f"{[batch_size, *wanted]}, got {list(x.shape)}"
            )

    def effective(self, h: Tensor, g: Tensor) -> Tensor:
        """``h @ g`` as Sionna's [B, R, A, X, U, T, F], from ``h`` [B X, T', F, R A M]."""
        _, _, bands, elements, streams = g.shape
        size, antennas = self.applied.size, h.shape[3] // elements
        h = ops.reshape(self.applied.split(h), (-1, h.shape[1], bands, size * antennas, elements))
        product = ops.matmul(h, g)
        product = ops.reshape(product, (-1, product.shape[1], bands, size, antennas * streams))
        return self.axes.effective_to_sionna(self.applied.join(product))


def sizes_differ(first: int | None, second: int | None) -> bool:
    """Whether two sizes are known to differ. None is a size that a graph does not know yet."""
    return first is not None and second is not None and first != second


def _take_rows(values: Tensor | None, rows: Tensor) -> Tensor | None:
    return None if values is None else ops.take(values, rows, 0)


def _amplitudes(sent: Transmission) -> Tensor:
    """[drops, 1, U]: the root of each beam's power."""
    return ops.cast(ops.root(sent.power), ops.real_dtype(sent.h))[:, None, :]


def _matrices(sent: Transmission) -> Tensor:
    return ops.scale(sent.beams.matrix(), _amplitudes(sent))


def _effective(sent: Transmission) -> Tensor:
    # Not sent.effective: that is zero for a user who is not served, but who still hears the beams.
    return ops.scale(sent.beams.effective(sent.h), _amplitudes(sent))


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


def _warn_of_hidden_analog_beams(precoder: Precoder) -> None:
    """Analog beams are set once for the band, but only if their part is told of the band."""
    analog = [part for part in inside(precoder) if own_traits(part).spans_band]
    if analog and not own_traits(precoder).spans_band:
        checks.warn(
            f"{type(analog[0]).__name__} is set anew for each sub-band, as no hardware can be, "
            f"since {type(precoder).__name__} does not pass context.band on to it"
        )
