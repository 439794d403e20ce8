"""The base class of all channels."""

from typing import Any, NamedTuple

from xlsim.channel import waves
from xlsim.core import checks, ops, tensors
from xlsim.core.layer import saveable
from xlsim.core.ops import Tensor
from xlsim.core.part import RandomPart
from xlsim.geometry.array import URA

saveable(URA)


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
        if "propagate" in vars(cls) and "paths" not in vars(cls):
            cls.paths = Channel.paths  # type: ignore[method-assign]  # a parent's would ignore it

    def __init__(self, array: URA, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.array = checks.instance("array", array, URA)

    def propagate(self, positions: Tensor) -> Tensor:
        """Float64 ``positions`` [B, U, 3] in metres to ``h`` [B, U, M]. It may name ``draws``."""
        raise NotImplementedError(f"{type(self).__name__} must define propagate(self, positions)")

    def call(self, positions: Any, first_drop: Any = None) -> Tensor:
        """Positions [B, U, 3] in metres to channels [B, U, M].

        A random channel uses the next drops, or those numbered from ``first_drop``.
        """
        positions = tensors.as_positions(positions)
        positions = ops.spoil(positions, tensors.require_finite("positions", positions))
        draws = self._draws(ops.shape(positions)[0], first_drop)
        return tensors.shaped(
            f"the result of {type(self).__name__}.propagate",
            self._invoke(self.propagate, positions, draws=draws),
            self.complex_dtype,
            drops=positions.shape[0],
            users=positions.shape[1],
            elements=self.array.num_elements,
        )

    def paths(self, positions: Any, velocities: Any = None, first_drop: Any = None) -> Paths:
        """The channel path by path, for users with ``velocities`` [B, U, 3] in m/s.

        Unless a subclass knows better, all of ``h`` has the delay and Doppler of the direct path.
        """
        h = self(positions, first_drop=first_drop)
        front = waves.spherical(self.array, tensors.as_positions(positions))
        direct = self._direct(h, front, velocities)
        with_phase = ops.phasor(direct.length[:, :, 0] / self.array.wavelength, self.real_dtype)
        coherent = ops.sum(ops.root(ops.abs2(ops.sum(h * with_phase, -1))))
        if ops.is_eager() and coherent < 0.99 * ops.sum(ops.root(ops.abs2(h))):
            checks.doubt(
                f"{type(self).__name__} is not a line-of-sight channel, but all of it gets the "
                "delay and Doppler of the direct path; define its paths() to give each its own"
            )
        return direct

    def _direct(self, h: Tensor, front: waves.Wavefront, velocities: Any) -> Paths:
        """The one path along ``front``, with the gains ``h``."""
        rate = None
        if velocities is not None:
            velocities = tensors.as_positions(velocities, h, "velocities")
            velocities = ops.spoil(velocities, tensors.require_finite("velocities", velocities))
            rate = front.flatten(waves.path_rate(front, velocities), self.array)[:, :, None]
        return Paths(h[:, :, None], front.flatten(front.path_length, self.array)[:, :, None], rate)
