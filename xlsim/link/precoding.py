"""xlsim's precoders in the place of Sionna's OFDM precoding blocks."""

from typing import Any

from xlsim.core import checks, ops, tensors
from xlsim.core.ops import Tensor
from xlsim.geometry.array import URA
from xlsim.link.grid import GridPrecoding
from xlsim.link.seam import phy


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

    @ops.entry
    def call(
        self, x: Tensor, h: Tensor, alpha: Any = None, positions: Any = None, groups: Any = None
    ) -> Any:
        """Precode the streams ``x`` [B, 1, U, T, F] for the channel ``h`` [B, U, 1, 1, M, T, F].

        Args:
            x: Mapped to the resource grid.
            h: A static channel may have one time step in place of T.
            alpha: Sionna's regularisation, ``U * noise power / transmit power``, for the parts
                that weigh noise: [B, 1, T, F] or its last axes. By default 0, or what a
                ``Downlink``'s noise power gives.
            positions: [B, U, 3]. Without them, elevations are estimated from ``h``.
            groups: [B, U], in place of the scheduler's own.

        Returns:
            [B, 1, M, T, F]; if asked for, also [B, U, 1, 1, U, T, subcarriers in use].
        """
        h = self._grid.channel(h)
        g = self._grid.beams(h, _alpha(alpha, h, first_axes=False), positions, groups)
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
        """The effective channel [B, U, 1, 1, U, T, subcarriers in use].

        Args:
            h: The true channel [B, U, 1, 1, M, T or 1, F].
            tx_power: The power of each stream, [B, 1, U, T, F] or its first axes. It multiplies
                the powers that a ``Downlink`` allocates.
            h_hat: What the precoder sees in place of ``h``.
            alpha: As for ``OFDMPrecoder``, but [B, 1, T, F] or its first axes.
            positions, groups: As for ``OFDMPrecoder``.
        """
        true = self._grid.channel(h)
        seen = true if h_hat is None else self._grid.channel(h_hat, "h_hat")
        if h_hat is not None and (
            len({h.shape[0], h_hat.shape[0]} - {None}) > 1 or h.shape[4] != h_hat.shape[4]
        ):
            raise ValueError(
                f"h_hat must have the drops and elements of h, got shapes {list(h_hat.shape)} "
                f"and {list(h.shape)}"
            )
        g = self._grid.beams(seen, _alpha(alpha, seen, first_axes=True), positions, groups)
        effective = self._grid.effective(true, g)
        batch, streams, *_, symbols, carriers = effective.shape
        sizes = {"streams": streams, "symbols": symbols, "subcarriers": carriers}
        power = _levels("tx_power", tx_power, True, batch=batch, tx=1, **sizes)
        amplitude = ops.cast(ops.sqrt(power), ops.real_dtype(effective))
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
    batch, symbols, subcarriers, _ = h.shape
    return _levels(
        "alpha", alpha, first_axes, batch=batch, tx=1, symbols=symbols, subcarriers=subcarriers
    )


def _precision(precoder: Any, precision: str | None) -> str:
    if precision not in (None, precoder.precision):
        raise ValueError(
            f"precision is {precision!r}, but the precoder's is {precoder.precision!r}. "
            f"Make the precoder with precision={precision!r}."
        )
    return precoder.precision
