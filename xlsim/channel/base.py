"""The base class of all channels."""

from typing import Any, NamedTuple

from xlsim.channel import waves
from xlsim.channel.polarization import Antenna
from xlsim.core import checks, ops, tensors
from xlsim.core.layer import saveable
from xlsim.core.ops import Tensor
from xlsim.core.part import RandomPart
from xlsim.geometry.array import URA
from xlsim.geometry.base import AntennaArray, checked_array
from xlsim.geometry.free import Array
from xlsim.geometry.siting import misplacement

saveable(URA)
saveable(Array)


_BUILT_ON = (
    *(("propagate", "moved"), ("propagate", "paths"), ("paths", "antenna_paths")),
    ("antenna_paths", "paths_over_time"),
)


class Paths(NamedTuple):
    """The paths of a channel, the direct one first. Each field is [B, U, paths, M].

    Attributes:
        gain: Complex, with the carrier phase. Its sum over the paths is ``h``.
        length: In metres, float64.
        rate: The growth of ``length`` in metres per second, or None without velocities.
    """

    gain: Tensor
    length: Tensor
    rate: Tensor | None


class Channel(RandomPart):
    """Maps positions [B, U, 3] to channels [B, U, M]. A subclass writes ``propagate``.

    Args:
        array: The base station's array.

    Attributes:
        path_loss: Whether ``h`` has it. If so, ``Downlink`` wants a noise power in watts.
    """

    method, stream = "propagate", "channel "
    path_loss = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # Each of these builds on those before it, and a parent's would ignore the new one.
        for new, later in _BUILT_ON:
            if new in vars(cls) and later not in vars(cls):
                setattr(cls, later, getattr(Channel, later))

    def __init__(self, array: AntennaArray, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.array = checked_array(array)
        if (offsets := getattr(array, "variable", None)) is not None:
            self.offsets = offsets  # so that Keras trains and saves them

    def propagate(self, positions: Tensor) -> Tensor:
        """Float64 ``positions`` [B, U, 3] in the site to ``h`` [B, U, M]. It may name ``draws``."""
        raise NotImplementedError(f"{type(self).__name__} must define propagate(self, positions)")

    def call(self, positions: Any, first_drop: Any = None) -> Tensor:
        """Positions [B, U, 3] in metres to channels [B, U, M].

        A random channel uses the next drops, or those numbered from ``first_drop``.
        """
        positions = self._checked(positions)
        draws = self._draws(ops.shape(positions)[0], first_drop)
        return tensors.shaped(
            f"the result of {type(self).__name__}.propagate",
            self._invoke(self.propagate, positions, draws=draws),
            self.complex_dtype,
            drops=positions.shape[0],
            users=positions.shape[1],
            elements=self.array.num_elements,
        )

    def seeds(self) -> list[tuple[type, int]]:
        """What its random numbers depend on. Two channels with one of these fade alike."""
        parts = [x for name in ("scatterers", "visibility") if (x := getattr(self, name, None))]
        return [(type(x), x.seed) for x in parts or [self]] if self.is_random else []

    def moved(self, positions: Any, shifts: Any, first_drop: Any = None) -> Tensor:
        """The channel of users who were dropped at ``positions``, and have moved by ``shifts``."""
        positions = tensors.as_positions(positions)
        shifts = tensors.as_positions(shifts, positions, "shifts")
        return self(positions + shifts, first_drop=first_drop)

    def paths(self, positions: Any, velocities: Any = None, first_drop: Any = None) -> Paths:
        """The channel path by path, for users with ``velocities`` [B, U, 3] in m/s.

        Unless a subclass knows better, all of ``h`` has the delay and Doppler of the direct path.
        """
        h = self(positions, first_drop=first_drop)
        front = waves.spherical(self.array, self.array.to_local(tensors.as_positions(positions)))
        direct = self._direct(h, front, self._local_velocities(velocities, h))
        with_phase = ops.phasor(direct.length[:, :, 0] / self.array.wavelength, self.real_dtype)
        coherent = ops.sum(ops.root(ops.abs2(ops.sum(h * with_phase, -1))))
        if ops.can_read_values() and coherent < 0.99 * ops.sum(ops.root(ops.abs2(h))):
            checks.warn(
                f"{type(self).__name__} is not a line-of-sight channel, but all of it gets the "
                "delay and Doppler of the direct path; define its paths() to give each its own"
            )
        return direct

    def antenna_paths(
        self, antenna: Antenna, positions: Tensor, velocities: Any, first_drop: Any
    ) -> Paths:
        """``paths`` to one of several antennas that each user has."""
        if antenna.slant is not None:
            raise ValueError(
                f"{type(self).__name__} knows no polarisation at the user; give user_array none"
            )
        return self.paths(positions + ops.convert(antenna.offset), velocities, first_drop)

    def paths_over_time(
        self, antenna: Antenna | None, positions: Any, velocities: Any, times: Tensor, first: Any
    ) -> tuple[Tensor, Tensor]:
        """Gains [B, U, paths, M, T or 1] at ``times`` [T], and the lengths, from drop ``first``."""
        if antenna is not None:
            gain, length, rate = self.antenna_paths(antenna, positions, velocities, first)
        else:
            gain, length, rate = self.paths(positions, velocities)
        if rate is None:
            return gain[..., None], length
        doppler = -ops.cast(rate, "float64") / self.array.wavelength
        return gain[..., None] * ops.phasor(doppler[..., None] * times, self.real_dtype), length

    def _checked(self, positions: Any) -> Tensor:
        positions = tensors.as_positions(positions)
        valid = tensors.require_finite("positions", positions)
        if ops.can_read_values() and (cause := misplacement(self.array, ops.to_numpy(positions))):
            checks.warn(cause)
        return ops.set_nan(positions, valid)

    def _local_velocities(self, velocities: Any, like: Tensor) -> Tensor | None:
        if velocities is None:
            return None
        velocities = tensors.as_positions(velocities, like, "velocities")
        valid = tensors.require_finite("velocities", velocities)
        return self.array.turned(ops.set_nan(velocities, valid))

    def _direct(self, h: Tensor, front: waves.Wavefront, velocities: Tensor | None) -> Paths:
        """The one path along ``front``, with the gains ``h``."""
        rate = None
        if velocities is not None:
            rate = front.flatten(waves.path_rate(front, velocities), self.array)[:, :, None]
        return Paths(h[:, :, None], front.flatten(front.path_length, self.array)[:, :, None], rate)
