"""The links of ``TR38901Channel``: their rays are drawn in NumPy, and summed a few drops at a time.

The rays of a drop follow from its number and its users, so every question meets the same ones.
Shapes: L = B U links, T times, P paths.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from xlsim.channel.links import Links
from xlsim.channel.paths import Paths, TimedPaths
from xlsim.channel.polarization import Antenna
from xlsim.channel.standard import generators, summing, taps
from xlsim.channel.standard.taps import Taps
from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.units import SPEED_OF_LIGHT

_LINKS_AT_ONCE = 200

# What counts as one path: all rays together, those that have one delay, or each ray.
Grouping = Literal["sum", "taps", "rays"]


class _Summed(NamedTuple):
    """Rays that have been summed to paths."""

    gain: Tensor  # [B, U, T, P, M]
    length: Tensor  # [B, U, P, 1] in metres
    arriving: Tensor  # [B, U, P, 3]: from the user along the first ray of a path


class _SomeDrops(NamedTuple):
    """A few drops of a batch, in NumPy."""

    positions: np.ndarray  # [B, U, 3]
    dropped_at: np.ndarray  # [B, U, 3]
    drops: np.ndarray  # [B]
    shifts: np.ndarray  # [B, U, T, 3]


class _DrawnLinks(NamedTuple):
    """The links of a few drops."""

    taps: Taps  # the direct path and the clusters
    cluster_powers: np.ndarray  # [L, C]
    gain: np.ndarray  # [L]: path loss, walls and shadowing as a power ratio; or 1 for all
    first_arrival: np.ndarray  # [L]: the length of the shortest path, in metres
    shifts: np.ndarray  # [L, T, 3]: of the antenna, from where its user was dropped


class StandardLinks(Links):
    """Links whose rays stay as they are while the users move, and only turn their phases."""

    @ops.entry
    def response(self, shifts: Any = None) -> Tensor:
        if shifts is not None:
            shifts = tensors.as_positions(shifts, self.positions, "shifts")[:, :, None]
        return self._summed("sum", shifts, None).gain[:, :, 0, 0]

    @ops.entry
    def mean_gain(self, h: Tensor | None = None) -> Tensor:
        shape = tuple(self.positions.shape[:2])
        (gain,) = self._few_at_a_time(self._mean_gain_of, None, [(shape, "float64")])
        return gain

    @ops.entry
    def paths(self, velocities: Any = None, antenna: Antenna | None = None) -> Paths:
        """The direct path, the clusters and four sub-clusters. With velocities, each ray."""
        summed = self._summed("taps" if velocities is None else "rays", None, antenna)
        length = self._for_each_element(summed.length)
        rate = None
        if velocities is not None:
            velocities = tensors.as_positions(velocities, self.positions, "velocities")
            approach = ops.sum(summed.arriving * velocities[:, :, None], -1, keepdims=True)
            rate = self._for_each_element(-approach)
        return Paths(summed.gain[:, :, 0], length, rate)

    @ops.entry
    def paths_over_time(
        self, times: Tensor, velocities: Any = None, antenna: Antenna | None = None
    ) -> TimedPaths:
        """The rays of a tap have different Doppler shifts, so they are summed for each time."""
        if velocities is None:
            return super().paths_over_time(times, None, antenna)
        velocities = tensors.as_positions(velocities, self.positions, "velocities")
        summed = self._summed("taps", velocities[:, :, None] * times[:, None], antenna)
        time_last = ops.swapaxes(ops.swapaxes(summed.gain, 2, 3), 3, 4)
        return TimedPaths(time_last, self._for_each_element(summed.length))

    # On tensors

    def _for_each_element(self, values: Tensor) -> Tensor:
        """[B, U, P, 1] as [B, U, P, M]."""
        return ops.broadcast_to(values, (*ops.shape(values)[:3], self.array.num_elements))

    def _summed(self, grouping: Grouping, shifts: Any, antenna: Antenna | None) -> _Summed:
        """The paths to an antenna of each user, after each of T ``shifts`` [B, U, T, 3] or none."""
        batch_size, num_users, _ = self.positions.shape
        num_times = 1 if shifts is None else shifts.shape[2]
        num_paths = None if ops.is_eager() else self._num_paths(grouping)
        gain_shape = (batch_size, num_users, num_times, num_paths, self.array.num_elements)
        results = [
            (gain_shape, self.channel.complex_dtype),
            ((batch_size, num_users, num_paths, 1), "float64"),
            ((batch_size, num_users, num_paths, 3), "float64"),
        ]
        compute = functools.partial(self._paths_of, grouping, self._with_slant(antenna))
        return _Summed(*self._few_at_a_time(compute, shifts, results))

    def _num_paths(self, grouping: Grouping) -> int:
        """P, which a graph must know before any drop is drawn."""
        if grouping == "sum":
            return 1
        num_taps = 1 + generators.num_clusters(self.channel.scenario, self.array.carrier_frequency)
        if grouping == "taps":
            return num_taps + taps.EXTRA_TAPS
        return num_taps * taps.RAYS_PER_CLUSTER

    def _with_slant(self, antenna: Antenna | None) -> Antenna:
        """A user's antenna. If it has no slant of its own, it gets the channel's."""
        antenna = antenna or Antenna()
        if antenna.slant is None:
            return dataclasses.replace(antenna, slant=self.channel.user_slant)
        return antenna

    def _few_at_a_time(
        self, compute: Callable[[_SomeDrops], tuple[Tensor, ...]], shifts: Any, results: list[Any]
    ) -> tuple[Tensor, ...]:
        """Run ``compute``, which gives tensors [L, ...], eagerly on all drops. Returns [B, U, ...].

        Args:
            shifts: [B, U, T, 3], or None for users at rest.
            results: The shape and the type of each result, for a graph.
        """
        num_users = self.positions.shape[1]
        if shifts is None:
            shifts = ops.full((ops.shape(self.positions)[0], num_users, 1, 3), 0, "float64")
        tensors.require_finite("the users' velocities or shifts", shifts)
        drops_at_once = max(1, _LINKS_AT_ONCE // num_users)

        def compute_all(*inputs: Tensor) -> tuple[Tensor, ...]:
            batch = _SomeDrops(*map(ops.to_numpy, inputs))
            pieces = [
                compute(_SomeDrops(*(field[start : start + drops_at_once] for field in batch)))
                for start in range(0, len(batch.drops), drops_at_once)
            ]
            joined = [ops.concatenate(list(parts), 0) for parts in zip(*pieces, strict=True)]
            return tuple(ops.reshape(x, (-1, num_users, *x.shape[1:])) for x in joined)

        inputs = (
            ops.stop_gradient(self.positions),
            ops.stop_gradient(self.placement.dropped_at),
            self.placement.drops,
            ops.stop_gradient(shifts),
        )
        return ops.on_host(generators.OWNER, compute_all, inputs, results)

    # On a few drops, in NumPy

    def _draw(self, some: _SomeDrops, antenna: Antenna) -> _DrawnLinks:
        """Draw the rays, and apply the channel's switches."""
        channel, wavelength = self.channel, self.array.wavelength
        rays, extras = channel.rays(some.positions, some.drops, some.dropped_at)
        legs = (some.positions - self.array.position).reshape(-1, 3)
        shifts = some.shifts.reshape(len(legs), -1, 3)
        if antenna.offset is not None:
            shifts = shifts + antenna.offset

        found = taps.clusters(rays, extras, legs, wavelength)
        if channel.near_field:
            found = taps.with_direct_path(found, legs, shifts[:, 0], wavelength)
        else:
            found = found._replace(source=np.full_like(found.source, np.inf))
        if not channel.non_stationary:
            found = found._replace(regions=np.ones_like(found.regions))
        gain = rays.gain if channel.path_loss else np.ones(len(legs))
        first_arrival = np.linalg.norm(legs, axis=-1) + SPEED_OF_LIGHT * extras.excess
        return _DrawnLinks(found, rays.powers, gain, first_arrival, shifts)

    def _paths_of(
        self, grouping: Grouping, antenna: Antenna, some: _SomeDrops
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The fields of ``_Summed``, for L links."""
        channel = self.channel
        drawn = self._draw(some, antenna)
        found = drawn.taps
        if grouping == "taps":
            found = taps.with_sub_clusters(found, drawn.cluster_powers)
        elif grouping == "rays":
            found = taps.ray_by_ray(found)

        received = summing.at_user(found, antenna, drawn.shifts, self.array.wavelength)
        received *= np.sqrt(drawn.gain).reshape(-1, 1, 1, 1, 1)
        gain = summing.on_array(
            self.array, found, received, channel.pattern, channel.real_dtype, grouping != "sum"
        )
        num_paths = gain.shape[2]
        length = SPEED_OF_LIGHT * found.delay[:, :num_paths, :1]
        if channel.absolute_delay:
            length += drawn.first_arrival[:, None, None]
        return gain, ops.convert(length), ops.convert(found.arriving[:, :num_paths, 0])

    def _mean_gain_of(self, some: _SomeDrops) -> tuple[Tensor]:
        """[L]: the powers of the rays through both patterns, as table 7.8-2 attaches users by."""
        channel, antenna = self.channel, self._with_slant(None)
        drawn = self._draw(some, antenna)
        power = summing.mean_power(
            self.array, drawn.taps, antenna, channel.pattern, channel.real_dtype
        )
        return (ops.convert(drawn.gain * power),)
