"""xlsim's precoders in the place of Sionna's OFDM precoding blocks."""

from typing import Any

from xlsim import checks, ops, tensors
from xlsim.geometry.array import URA
from xlsim.link.grid import GridPrecoding
from xlsim.link.seam import phy
from xlsim.ops import Tensor


class OFDMPrecoder(phy.Block):
    """Any xlsim precoder in the place of ``sionna.phy.ofdm.RZFPrecoder``.

    ``x_precoded = g @ x`` on each resource element. Elements are in the order of Sionna's
    ``PanelArray``, going in and coming out.

    Args:
        precoder: A precoder, which sends each stream with unit power as Sionna does. Or a
            ``Downlink``, whose scheduler, estimator, power allocation and total power then apply.
        resource_grid: Sionna's, with one transmitter and a stream for each user.
        stream_management: Sionna's, likewise.
        return_effective_channel: Return ``h @ g`` too.
        subband_size: The number of neighbouring subcarriers that share their beams.
        array: Only for a precoder of your own that relies on the order of the elements and has no
            attribute ``array``.
        precision: That of the precoder; any other is refused.

    Raises:
        ValueError: For several transmitters, several antennas or streams at a receiver, or
            orthogonal slots.
    """

    def __init__(
        self,
        precoder: Any,
        resource_grid: Any,
        stream_management: Any,
        return_effective_channel: bool = False,
        subband_size: int = 1,
        array: URA | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        grid = GridPrecoding(precoder, resource_grid, stream_management, subband_size, array)
        kwargs["precision"] = _precision(precoder, precision)
        super().__init__(**kwargs)
        self.precoder = precoder  # an attribute, so that PyTorch finds its weights
        self._grid = grid
        self._return_channel = checks.flag("return_effective_channel", return_effective_channel)
        self._remove_nulled = phy.ofdm.RemoveNulledSubcarriers(resource_grid, **kwargs)

    def call(
        self, x: Tensor, h: Tensor, alpha: Any = None, positions: Any = None, groups: Any = None
    ) -> Any:
        """Precode the streams ``x`` [B, 1, U, T, F] for the channel ``h`` [B, U, 1, 1, M, T, F].

        Args:
            x: Mapped to the resource grid.
            h: A static channel may have one time step in place of T.
            alpha: Sionna's regularisation, ``U * noise power / transmit power``, for the parts
                that weigh noise. By default 0, or what a ``Downlink``'s noise power gives.
            positions: [B, U, 3]. Without them, elevations are estimated from ``h``.
            groups: [B, U], in place of the scheduler's own.

        Returns:
            [B, 1, M, T, F]; if asked for, also [B, U, 1, 1, U, T, subcarriers in use].
        """
        h = self._grid.channel(h)
        g = self._grid.beams(h, alpha, positions, groups)
        x = self._grid.precode(x, g)
        return (x, self._remove_nulled(self._grid.effective(h, g))) if self._return_channel else x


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
        array: URA | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        grid = GridPrecoding(precoder, resource_grid, stream_management, subband_size, array)
        kwargs["precision"] = _precision(precoder, precision)
        super().__init__(resource_grid, stream_management, **kwargs)
        self.precoder = precoder
        self._grid = grid
        self._remove_nulled = phy.ofdm.RemoveNulledSubcarriers(resource_grid, **kwargs)

    def call(
        self,
        h: Tensor,
        tx_power: Any = 1.0,
        h_hat: Tensor | None = None,
        alpha: Any = None,
        positions: Any = None,
        groups: Any = None,
    ) -> Tensor:
        """The effective channel [B, U, 1, 1, U, T, subcarriers in use].

        Args:
            h: The true channel [B, U, 1, 1, M, T or 1, F].
            tx_power: The power of each stream, [B, 1, U, T, F] or its first axes. It multiplies
                the powers that a ``Downlink`` allocates.
            h_hat: What the precoder sees in place of ``h``.
            alpha, positions, groups: As for ``OFDMPrecoder``.
        """
        true = self._grid.channel(h)
        seen = true if h_hat is None else self._grid.channel(h_hat, "h_hat")
        if h_hat is not None and h_hat.shape[4] != h.shape[4]:
            raise ValueError(f"h has {h.shape[4]} elements, but h_hat has {h_hat.shape[4]}")
        effective = self._grid.effective(true, self._grid.beams(seen, alpha, positions, groups))
        amplitude = _stream_amplitudes(tx_power, effective)
        return self._remove_nulled(ops.scale(effective, amplitude))


def _stream_amplitudes(tx_power: Any, effective: Tensor) -> Tensor:
    """``sqrt(tx_power)``, shaped to multiply the streams of an effective channel."""
    power = ops.convert(tx_power, ops.real_dtype(effective))
    full = [effective.shape[0], *effective.shape[3:]]
    found = [*power.shape, *[1] * (len(full) - len(power.shape))]
    if len(found) > len(full) or any(
        a not in (1, b, None) and b is not None for a, b in zip(found, full, strict=True)
    ):
        raise ValueError(
            f"tx_power must have shape [batch, tx, streams, symbols, subcarriers] = {full} "
            f"or its first axes, got {list(power.shape)}"
        )
    tensors.require_power("tx_power", power)
    return ops.reshape(ops.sqrt(power), (-1, 1, 1, *found[1:]))


def _precision(precoder: Any, precision: str | None) -> str:
    if precision not in (None, precoder.precision):
        raise ValueError(
            f"precision is {precision!r}, but the precoder's is {precoder.precision!r}. "
            f"Make the precoder with precision={precision!r}."
        )
    return precoder.precision
