"""xlsim's precoders in the place of Sionna's OFDM precoding blocks."""

from typing import Any

from xlsim.core import checks, ops, tensors
from xlsim.core.ops import Tensor
from xlsim.geometry.base import AntennaArray
from xlsim.link.grid import GridPrecoding
from xlsim.link.seam import phy


class OFDMPrecoder(phy.Block):
    """Any xlsim precoder in the place of ``sionna.phy.ofdm.RZFPrecoder``.

    ``x_precoded = g @ x`` on each resource element. Elements are in the order of Sionna's
    ``PanelArray``, going in and coming out. Each of X transmitters sends U streams: one to each of
    the A antennas of each receiver that it serves, out of R.

    Args:
        precoder: A precoder, which sends each stream with unit power as Sionna does. Or a
            ``Downlink``, whose scheduler, estimator, power allocation and total power then apply.
            Or a list of either, one for each transmitter.
        resource_grid: Sionna's.
        stream_management: Sionna's.
        return_effective_channel: Return ``h @ g`` too.
        subband_size: The number of neighbouring subcarriers that share their beams.
        array: Only for a precoder of your own that relies on the order of the elements and has no
            attribute ``array``.
        precision: That of the precoder; any other is refused.

    Raises:
        ValueError: For orthogonal slots.
    """

    def __init__(
        self,
        precoder: Any,
        resource_grid: Any,
        stream_management: Any,
        return_effective_channel: bool = False,
        subband_size: int = 1,
        array: AntennaArray | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        grid = GridPrecoding(precoder, resource_grid, stream_management, subband_size, array)
        wanted = grid.layout.num_tx, grid.layout.num_streams
        if (resource_grid.num_tx, resource_grid.num_streams_per_tx) != wanted:
            raise ValueError(
                f"resource_grid must have num_tx={wanted[0]} and num_streams_per_tx={wanted[1]}, "
                f"got {resource_grid.num_tx} and {resource_grid.num_streams_per_tx}"
            )
        kwargs["precision"] = _precision(grid, precision)
        super().__init__(**kwargs)
        _hold(self, precoder)
        self._grid = grid
        self._return_channel = checks.flag("return_effective_channel", return_effective_channel)
        self._remove_nulled = phy.ofdm.RemoveNulledSubcarriers(resource_grid, **kwargs)

    @ops.entry
    def call(
        self, x: Tensor, h: Tensor, alpha: Any = None, positions: Any = None, groups: Any = None
    ) -> Any:
        """Precode the streams ``x`` [B, X, U, T, F] for the channel ``h`` [B, R, A, X, M, T, F].

        Args:
            x: Mapped to the resource grid.
            h: A static channel may have one time step in place of T.
            alpha: Sionna's regularisation, ``U * noise power / transmit power``, for the parts
                that weigh noise: [B, X, T, F] or its last axes. By default 0, or what a
                ``Downlink``'s noise power gives.
            positions: [B, R, 3]. Without them, elevations are estimated from ``h``.
            groups: [B, R], in place of the scheduler's own.

        Returns:
            [B, X, M, T, F]; if asked for, also [B, R, A, X, U, T, subcarriers in use].
        """
        grid, layout = self._grid, self._grid.layout
        h = grid.in_our_order(h)
        alpha, served = _alpha(alpha, h, first_axes=False), layout.channel(h, served_only=True)
        is_heard_elsewhere = self._return_channel and layout.num_tx > 1
        h = layout.channel(h, served_only=False) if is_heard_elsewhere else served
        g = grid.beams(served, alpha, positions, groups)
        effective = self._remove_nulled(grid.effective(h, g)) if self._return_channel else None
        del h, served  # copies of the channel, which would otherwise meet those of the signal
        x = grid.precode(x, g)
        return (x, effective) if self._return_channel else x


class PrecodedChannel(phy.ofdm.PrecodedChannel):
    """Any xlsim precoder in the place of ``RZFPrecodedChannel``, for ``PostEqualizationSINR``.

    ``h_eff = h @ g @ diag(sqrt(tx_power))``. The arguments are those of ``OFDMPrecoder``.
    """

    def __init__(
        self,
        precoder: Any,
        resource_grid: Any,
        stream_management: Any,
        subband_size: int = 1,
        array: AntennaArray | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        grid = GridPrecoding(precoder, resource_grid, stream_management, subband_size, array)
        kwargs["precision"] = _precision(grid, precision)
        super().__init__(resource_grid, stream_management, **kwargs)
        _hold(self, precoder)
        self._grid = grid
        self._remove_nulled = phy.ofdm.RemoveNulledSubcarriers(resource_grid, **kwargs)

    @ops.entry
    def call(
        self,
        h: Tensor,
        tx_power: Any = 1.0,
        h_hat: Tensor | None = None,
        alpha: Any = None,
        positions: Any = None,
        groups: Any = None,
    ) -> Tensor:
        """The effective channel [B, R, A, X, U, T, subcarriers in use].

        Args:
            h: The true channel [B, R, A, X, M, T or 1, F].
            tx_power: The power of each stream, [B, X, U, T, F] or its first axes; 0 for an idle
                one. It multiplies the powers that a ``Downlink`` allocates.
            h_hat: What the precoder sees in place of ``h``.
            alpha: As for ``OFDMPrecoder``, but [B, X, T, F] or its first axes.
            positions, groups: As for ``OFDMPrecoder``.
        """
        grid, layout = self._grid, self._grid.layout
        true = grid.in_our_order(h)
        seen = true if h_hat is None else grid.in_our_order(h_hat, "h_hat")
        if h_hat is not None and (
            len({h.shape[0], h_hat.shape[0]} - {None}) > 1 or h.shape[4] != h_hat.shape[4]
        ):
            raise ValueError(
                f"h_hat must have the drops and elements of h, got shapes {list(h_hat.shape)} "
                f"and {list(h.shape)}"
            )
        served = layout.channel(seen, served_only=True)
        given = served, _alpha(alpha, seen, first_axes=True), positions, groups
        is_all = h_hat is None and layout.num_tx == 1
        if is_all and grid.subbands.size == 1:
            found = grid.beams(*given, received=True)
            effective = layout.effective(
                ops.reshape(found, (-1, *found.shape[1:3], layout.num_streams**2))
            )
        else:
            heard = served if is_all else layout.channel(true, served_only=False)
            effective = grid.effective(heard, grid.beams(*given))
        batch, _, _, tx, streams, symbols, carriers = effective.shape
        sizes = {"streams": streams, "symbols": symbols, "subcarriers": carriers}
        power = _levels("tx_power", tx_power, True, batch=batch, tx=tx, **sizes)
        amplitude = ops.cast(ops.root(power), ops.real_dtype(effective))
        amplitude = ops.reshape(amplitude, (-1, 1, 1, *power.shape[1:]))
        return self._remove_nulled(ops.scale(effective, amplitude))


def _levels(name: str, value: Any, first_axes: bool, **sizes: Any) -> Tensor:
    """A power given for the first or the last of the axes ``sizes``, with size 1 on the others."""
    value = ops.convert(value, "float64")
    given, missing = list(value.shape), [1] * (len(sizes) - len(value.shape))
    found = given + missing if first_axes else missing + given
    pairs = zip(found, sizes.values(), strict=False)
    if len(found) > len(sizes) or not all(a in (1, b) or None in (a, b) for a, b in pairs):
        raise ValueError(
            f"{name} must have shape [{', '.join(sizes)}] = {list(sizes.values())} "
            f"or its {'first' if first_axes else 'last'} axes, got {given}"
        )
    tensors.require_power(name, value)
    return ops.reshape(value, (-1, *found[1:]))


def _alpha(alpha: Any, h: Tensor, first_axes: bool) -> Tensor | None:
    """Sionna's two blocks read a shorter ``alpha`` from opposite ends."""
    if alpha is None:
        return None
    sizes = {"tx": h.shape[3], "symbols": h.shape[5], "subcarriers": h.shape[6]}
    return _levels("alpha", alpha, first_axes, batch=h.shape[0], **sizes)


def _precision(grid: GridPrecoding, precision: str | None) -> str:
    precision = precision or grid.downlinks[0].precision
    for downlink in grid.downlinks:
        if downlink.precision != precision:
            raise ValueError(
                f"precision is {precision!r}, but the precoder's is {downlink.precision!r}. "
                f"Make the precoder with precision={precision!r}."
            )
    return precision


def _hold(block: Any, precoder: Any) -> None:
    """Make each precoder an attribute, so that PyTorch finds its weights."""
    block.precoder = precoder
    for index, one in enumerate(precoder if isinstance(precoder, list | tuple) else ()):
        setattr(block, f"_precoder_{index}", one)
