"""An xlsim channel as a Sionna channel model, and the lean way to send a slot through it."""

import math
import warnings
from typing import Any

import numpy as np

from xlsim.channel.base import Channel
from xlsim.channel.links import Links, Placement
from xlsim.channel.overrides import OverriddenLinks
from xlsim.channel.polarization import antennas_of
from xlsim.core import checks, ops
from xlsim.core.ops import Tensor
from xlsim.core.units import SPEED_OF_LIGHT
from xlsim.geometry.base import AntennaArray, checked_array
from xlsim.geometry.users import ClusteredUsers
from xlsim.link import drops
from xlsim.link.seam import phy

_SPARE_TAPS = 6  # what Sionna's time_lag_discrete_time_channel adds to the delay spread


class ChannelModel(phy.channel.ChannelModel):
    """The paths of an xlsim channel, with a delay for each element, for Sionna's channel blocks.

    ``a(t) = gain * exp(-j 2 pi rate t / wavelength)`` and ``tau = length / c``

    The gain holds the carrier phase. Sionna multiplies it by ``exp(-j 2 pi f tau)`` at the baseband
    frequency ``f``, which gives the phase at the carrier plus ``f``. Elements are in the order of
    Sionna's ``PanelArray``, and the precision is that of ``channel``.

    Args:
        channel: Any ``Channel``, or a list with one for each of X transmitters.
        users: A layer such as ``ClusteredUsers``, or positions [U, 3] or [B, U, 3] in metres.
        velocities: In m/s: [3] for all users, [U, 3] or [B, U, 3].
        normalize_delays: Count each link's delays from its first arrival, as a receiver that is
            synchronised does. Otherwise they are the times of flight.
        static: Return one time step however many are asked for, to save memory in OFDM.
        user_array: The A antennas that each user carries, with their orientation in the site and
            their polarisation. They are isotropic. None: one antenna.

    Attributes:
        positions: [B, U, 3] of the latest call, for a precoder that wants them.
        clusters: [B, U] of the latest call; None for fixed positions.
    """

    def __init__(
        self,
        channel: Any,
        users: Any,
        velocities: Any = None,
        normalize_delays: bool = False,
        static: bool = False,
        user_array: AntennaArray | None = None,
    ) -> None:
        self._channels = _checked_channels(channel)
        super().__init__(precision=self._channels[0].precision)
        self._antennas = _antennas(user_array, self._channels[0].array)
        for index, one in enumerate(self._channels):
            setattr(self, f"_channel_{index}", one)  # so that PyTorch finds its weights
        self._users = drops.check_users(users)
        self._normalize_delays = checks.flag("normalize_delays", normalize_delays)
        self._static = checks.flag("static", static)
        if velocities is not None:
            if static:
                raise ValueError("a static channel has no Doppler: drop velocities or static=True")
            if len(np.shape(velocities)) == 1:
                velocities = velocities[None] if ops.is_tensor(velocities) else [velocities]
            velocities = drops.check_vectors("velocities", velocities)
        self._velocities = velocities
        self.positions: Tensor | None = None
        self.clusters: Tensor | None = None

    @ops.entry
    def __call__(
        self, batch_size: Any, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        """Draw the next drops. ``batch_size`` may be None for fixed positions.

        Returns:
            Coefficients [B, U, A, X, M, paths, time steps], and delays [B, U, A, X, M, paths].
        """
        num_time_steps, first = 1 if self._static else num_time_steps, self._channels[0]
        self._warn_of_late_arrivals(sampling_frequency)
        self.positions, self.clusters = drops.draw(self._users, batch_size)
        velocities = self._velocities_like(self.positions)
        times = ops.arange(num_time_steps, "float64") / ops.convert(sampling_frequency, "float64")
        links = [self._link(x, self.positions, velocities, times) for x in self._channels]
        gains, length = (_side_by_side(parts) for parts in zip(*links, strict=True))
        delays = ops.cast(length / SPEED_OF_LIGHT, first.real_dtype)
        return ops.broadcast_to(gains, (*ops.shape(delays), num_time_steps)), delays

    def _link(
        self, channel: Any, positions: Tensor, velocities: Tensor | None, times: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One transmitter's gains [B, U, A, 1, M, P, T or 1], and its lengths without that axis."""
        links = _links_of(channel, positions)
        each = [links.paths_over_time(times, velocities, x) for x in self._antennas or [None]]

        def arranged(parts: tuple[Tensor, ...]) -> Tensor:
            x = parts[0] if len(parts) == 1 else ops.concatenate(parts, 2)
            x = ops.reshape(x, (-1, x.shape[1], len(parts), 1, *ops.shape(parts[0])[2:]))
            return ops.swapaxes(channel.array.to_sionna(x, axis=5), 4, 5)

        gain, length = map(arranged, zip(*each, strict=True))
        if self._normalize_delays:
            length = length - ops.min(length, (2, 4, 5), keepdims=True)
        return gain, length

    def _velocities_like(self, positions: Tensor) -> Tensor | None:
        if self._velocities is None:
            return None
        velocities = drops.for_each_drop("velocities", self._velocities, ops.shape(positions)[0])
        if velocities.shape[1] not in (1, positions.shape[1]):
            raise ValueError(
                f"velocities holds {velocities.shape[1]} users, but there are {positions.shape[1]}"
            )
        return ops.broadcast_to(velocities, ops.shape(positions))

    def _warn_of_late_arrivals(self, sampling_frequency: Any) -> None:
        """``TimeChannel`` drops what comes after its last tap, and never tells us which that is."""
        if self._normalize_delays or ops.is_tensor(sampling_frequency):
            return
        farthest = max(_greatest_range(self._users, x.array.position) for x in self._channels)
        steps = farthest / SPEED_OF_LIGHT * sampling_frequency
        if steps > _SPARE_TAPS:
            warnings.warn(
                f"The time of flight reaches {steps:.0f} time steps, and TimeChannel drops every "
                "path that comes after its tap l_max. Pass normalize_delays=True to ChannelModel, "
                f"or make sure that l_max is at least {math.ceil(steps) + _SPARE_TAPS}.",
                stacklevel=3,
            )


def _links_of(channel: Any, positions: Tensor) -> Links:
    """The links of the next drops. Any layer that has ``paths`` serves as a channel here."""
    if isinstance(channel, Channel):
        return channel.links(positions)
    return OverriddenLinks(Links(channel, Placement(positions, positions, None)), ["paths"])


def _checked_channels(channel: Any) -> list[Any]:
    channels = list(channel) if isinstance(channel, list | tuple) and channel else [channel]
    if not all(hasattr(x, "paths") for x in channels):
        raise ValueError(
            f"channel must be an xlsim.Channel, such as a NearFieldChannel, got {channel!r}"
        )
    kinds = [(x.array.num_elements, x.array.carrier_frequency, x.precision) for x in channels]
    if len(set(kinds)) > 1:
        raise ValueError(f"all channels need the same elements, carrier and precision, got {kinds}")
    seeds = [seed for x in channels if isinstance(x, Channel) for seed in x.seeds()]
    if len(set(seeds)) < len(seeds):
        checks.warn("two channels have one seed, so their fading is the same; change one")
    return channels


def _antennas(user_array: Any, array: AntennaArray) -> list[Any] | None:
    """The antennas of each user, in Sionna's order."""
    if checked_array(user_array, "user_array", optional=True) is None:
        return None
    if user_array.carrier_frequency != array.carrier_frequency:
        raise ValueError(
            f"user_array has the carrier {user_array.carrier_frequency:g} Hz, but the channel's "
            f"array has {array.carrier_frequency:g} Hz"
        )
    if any(user_array.position):
        raise ValueError(
            f"user_array has the position {user_array.position}; leave it out, since each user "
            "carries the array at its own"
        )
    antennas = antennas_of(user_array)
    return [antennas[index] for index in user_array.to_sionna(np.arange(len(antennas)))]


def _side_by_side(links: tuple[Tensor, ...]) -> Tensor:
    """Join [B, U, A, 1, M, P, ...] along the transmitters. Fewer paths are filled with zeros."""
    if len(links) == 1:
        return links[0]
    paths = np.arange(max(x.shape[5] for x in links))
    column = paths.reshape(-1, *[1] * (len(links[0].shape) - 6))
    padded = (
        ops.keep(ops.take(x, paths % x.shape[5], 5), ops.convert(column < x.shape[5]))
        for x in links
    )
    return ops.concatenate(list(padded), 3)


def _greatest_range(users: Any, position: Any) -> float:
    """How far from ``position`` a user can be; 0 where that is not known before the draw."""
    if isinstance(users, ClusteredUsers):
        return 2 * users.distance + math.dist(users.centre, position)
    if callable(users) or (ops.is_tensor(users) and not ops.is_eager()):
        return 0.0
    ranges = np.linalg.norm(ops.to_numpy(users) - position, axis=-1)
    return float(ranges[np.isfinite(ranges)].max(initial=0))


class ApplyStaticChannel(phy.Block):
    """Sionna's ``ApplyOFDMChannel`` for a channel with one time step.

    ``y = h @ x + n`` on each subcarrier. Sionna's block forms every product of a channel entry
    and a symbol before it sums, which takes as much memory as a copy of the channel per symbol.
    """

    def __init__(self, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision=precision, **kwargs)
        self._awgn = phy.channel.AWGN(precision=self.precision, **kwargs)

    @ops.entry
    def call(self, x: Tensor, h: Tensor, no: Any = None) -> Tensor:
        """Send ``x`` [B, tx, M, T, F] through ``h`` [B, rx, rx antennas, tx, M, 1, F].

        Returns:
            [B, rx, rx antennas, T, F], with noise of variance ``no`` if that is given.
        """
        if len(x.shape) != 5 or tuple(h.shape[3:]) != (*x.shape[1:3], 1, x.shape[4]):
            raise ValueError(
                "x must have shape [batch, tx, elements, symbols, subcarriers] and h "
                "[batch, rx, rx antennas, tx, elements, 1, subcarriers], "
                f"got {list(x.shape)} and {list(h.shape)}"
            )
        _, num_tx, num_elements, num_symbols, fft_size = x.shape
        receivers, inputs = tuple(h.shape[1:3]), num_tx * num_elements
        h = ops.swapaxes(ops.reshape(h, (-1, math.prod(receivers), inputs, fft_size)), 1, 3)
        x = ops.swapaxes(ops.reshape(x, (-1, inputs, num_symbols, fft_size)), 1, 3)
        y = ops.swapaxes(ops.matmul(x, h), 1, 3)  # [B, F, T, inputs] @ [B, F, inputs, outputs]
        y = ops.reshape(y, (-1, *receivers, num_symbols, fft_size))
        return y if no is None else self._awgn(y, no)
