"""An xlsim channel as a Sionna channel model, and the lean way to send a slot through it."""

import math
import warnings
from typing import Any

import numpy as np

from xlsim.core import checks, ops
from xlsim.core.ops import Tensor
from xlsim.core.units import SPEED_OF_LIGHT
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
        channel: Any ``Channel``.
        users: A layer such as ``ClusteredUsers``, or positions [U, 3] or [B, U, 3] in metres.
        velocities: In m/s: [3] for all users, [U, 3] or [B, U, 3].
        normalize_delays: Count each user's delays from its first arrival, as a receiver that is
            synchronised does. Otherwise they are the times of flight.
        static: Return one time step however many are asked for, to save memory in OFDM.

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
    ) -> None:
        if not hasattr(channel, "paths"):
            raise ValueError(
                f"channel must be an xlsim.Channel, such as a NearFieldChannel, got {channel!r}"
            )
        super().__init__(precision=channel.precision)
        self._channel = channel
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
            Coefficients [B, U, 1, 1, M, paths, time steps], and delays [B, U, 1, 1, M, paths].
        """
        num_time_steps = 1 if self._static else num_time_steps
        self._warn_of_late_arrivals(sampling_frequency)
        self.positions, self.clusters = drops.draw(self._users, batch_size)
        paths = self._channel.paths(self.positions, self._velocities_like(self.positions))
        length = paths.length
        if self._normalize_delays:
            length = length - ops.min(length, (2, 3), keepdims=True)
        delays = ops.cast(self._arrange(length) / SPEED_OF_LIGHT, self._channel.real_dtype)
        gains = self._arrange(paths.gain)[..., None]
        if paths.rate is None:
            return ops.broadcast_to(gains, (*ops.shape(delays), num_time_steps)), delays
        times = ops.arange(num_time_steps, "float64") / ops.convert(sampling_frequency, "float64")
        doppler = -ops.cast(self._arrange(paths.rate), "float64") / self._channel.array.wavelength
        return gains * ops.phasor(doppler[..., None] * times, self._channel.real_dtype), delays

    def _arrange(self, x: Tensor) -> Tensor:
        """[B, U, P, M] to Sionna's [B, U, 1, 1, M, P]."""
        x = ops.swapaxes(self._channel.array.to_sionna(x))
        return ops.reshape(x, (-1, x.shape[1], 1, 1, *x.shape[2:]))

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
        steps = _greatest_range(self._users) / SPEED_OF_LIGHT * sampling_frequency
        if steps > _SPARE_TAPS:
            warnings.warn(
                f"The time of flight reaches {steps:.0f} time steps, and TimeChannel drops every "
                "path that comes after its tap l_max. Pass normalize_delays=True to ChannelModel, "
                f"or make sure that l_max is at least {math.ceil(steps) + _SPARE_TAPS}.",
                stacklevel=3,
            )


def _greatest_range(users: Any) -> float:
    """How far away a user can be, in metres; 0 where that is not known before the draw."""
    if isinstance(users, ClusteredUsers):
        return 2 * users.distance
    if callable(users) or (ops.is_tensor(users) and not ops.is_eager()):
        return 0.0
    ranges = np.linalg.norm(ops.to_numpy(users), axis=-1)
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
