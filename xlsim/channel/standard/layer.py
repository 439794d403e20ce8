"""The layer: it checks the users, draws their rays drop by drop, and sums them."""

import dataclasses
import functools
from typing import Annotated, Any

import numpy as np

from xlsim.channel import gains
from xlsim.channel.base import Channel, Paths
from xlsim.channel.polarization import Antenna
from xlsim.channel.standard import generators, summing, taps
from xlsim.channel.standard.clauses import Extras, draw_extras
from xlsim.channel.standard.generators import OWNER, Rays
from xlsim.core import checks, ops, sionna, tensors
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Choice, Flag, Number, Seed, Share
from xlsim.core.traits import Traits
from xlsim.core.units import SPEED_OF_LIGHT
from xlsim.geometry.base import AntennaArray
from xlsim.geometry.scenarios import LAYOUTS, indoors, oddities

_LINKS_AT_ONCE = 200


class TR38901Channel(Channel):
    """The stochastic channel of 3GPP TR 38.901, with what Release 19 adds for large arrays.

    ``h[m] = sum over rays of c sqrt(alpha[m]) exp(j 2 pi (d1 - |d1 e - p[m]|) / wavelength)``

    A ray leaves along ``e``, from a source ``d1`` away, and ``alpha`` is how well the element at
    ``p`` sees its cluster. Large-scale parameters and rays are Sionna's. The ground is z = 0.
    No gradient reaches the positions.

    Args:
        array: The base station's, with its height in ``position``. Unpolarised means vertical.
        scenario: "umi" or "uma". With Sionna 2 also the offices "inh" (open) and "inh_mixed", and
            the factories "inf_sl", "inf_dl", "inf_sh" (or "inf"), "inf_dh" and "inf_hh".
        los: Whether the links have a direct path. None draws that for each.
        near_field: Spherical wavefronts, clause 7.6.13.
        non_stationary: Clusters that only a part of the array sees, clause 7.6.14.1.3.
        absolute_delay: Delays are times of arrival, clause 7.6.9. Otherwise the first is 0.
        indoor: In UMi and UMa, the share of the users that are in buildings, as for
            ``SectorUsers``. They have no direct path.
        wall_loss: Of those buildings: "low" or "high".
        path_loss: Whether ``h`` has path loss, wall loss and shadowing.
        pattern: Of an element: "38.901", "isotropic" or "aperture".
        user_slant: Of a user's isotropic antenna, from the vertical.
        seed: Drop ``i`` depends on this, on ``i`` and on its positions. Sectors of one site with
            one seed meet the same rays.
    """

    traits = Traits(rows_independent=True, compilable=False)

    compilable = False

    def __init__(
        self,
        array: AntennaArray,
        scenario: Annotated[
            str,
            Choice(
                *("umi", "uma", "inh", "inh_mixed"),
                *("inf", "inf_sl", "inf_dl", "inf_sh", "inf_dh", "inf_hh"),
            ),
        ] = "umi",
        los: Flag | None = None,
        near_field: Flag = True,
        non_stationary: Flag = True,
        absolute_delay: Flag = True,
        indoor: Share = 0.0,
        wall_loss: Annotated[str, Choice("low", "high")] = "low",
        path_loss: Flag = True,
        pattern: Annotated[str, Choice(*gains.PATTERNS)] = "38.901",
        user_slant: Annotated[float, Number("deg", at_least=-180, at_most=180)] = 0.0,
        seed: Seed = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(array, **kwargs)
        self.scenario, self.los, self.seed = scenario, los, seed
        self.near_field, self.non_stationary = near_field, non_stationary
        self.absolute_delay, self.indoor, self.wall_loss = absolute_delay, indoor, wall_loss
        self.path_loss, self.pattern, self.user_slant = path_loss, pattern, user_slant
        generators.scenario_class(scenario)
        self._check_range()

    @classmethod
    def edition(cls) -> str:
        """The Sionna release whose tables are used. Those of 1.2 are older than those of 2.2."""
        return f"the TR 38.901 tables of Sionna {str(sionna.installed_version()).rsplit('.', 1)[0]}"

    def propagate(self, positions: Tensor, draws: Draws) -> Tensor:  # type: ignore[override]
        return self._taps(Antenna(), positions, 0 * positions[:, :, None], draws)[0][:, :, 0, 0]

    def moved(self, positions: Any, shifts: Any, first_drop: Any = None) -> Tensor:
        """The rays stay those of ``positions``, and turn their phases, as under Doppler."""
        positions, draws = self._drawn(positions, first_drop)
        shifts = tensors.as_positions(shifts, positions, "shifts")[:, :, None]
        return self._taps(Antenna(), positions, shifts, draws)[0][:, :, 0, 0]

    def paths(self, positions: Any, velocities: Any = None, first_drop: Any = None) -> Paths:
        """The direct path, the clusters and four sub-clusters. With velocities, each ray."""
        return TR38901Channel.antenna_paths(self, Antenna(), positions, velocities, first_drop)

    def antenna_paths(
        self, antenna: Antenna, positions: Any, velocities: Any, first_drop: Any
    ) -> Paths:
        positions, draws = self._drawn(positions, first_drop)
        form = "taps" if velocities is None else "rays"
        gain, length, arriving = self._taps(
            antenna, positions, 0 * positions[:, :, None], draws, form
        )
        rate = None
        if velocities is not None:
            velocities = tensors.as_positions(velocities, positions, "velocities")
            rate = -ops.sum(arriving * velocities[:, :, None], -1, keepdims=True) + 0 * length
        return Paths(gain[:, :, 0], length, rate)

    def paths_over_time(
        self, antenna: Antenna | None, positions: Any, velocities: Any, times: Tensor, first: Any
    ) -> tuple[Tensor, Tensor]:
        """The rays of a tap differ in their Doppler, so they are summed anew at each time."""
        if velocities is None:
            return super().paths_over_time(antenna, positions, velocities, times, first)
        positions, draws = self._drawn(positions, first)
        shifts = tensors.as_positions(velocities, positions, "velocities")[:, :, None]
        shifts = shifts * times[:, None]
        gain, length, _ = self._taps(antenna or Antenna(), positions, shifts, draws, "taps")
        return ops.swapaxes(ops.swapaxes(gain, 2, 3)), length

    def rays(self, positions: np.ndarray, drops: np.ndarray) -> tuple[Rays, Extras]:
        """All that is random of the links to ``positions`` [B, U, 3], in the ``drops`` [B]."""
        layout, (x, y, height) = LAYOUTS[self.scenario], self.array.position
        indoor = indoors(1 if layout.is_hall else self.indoor, positions.shape[1])
        if (lowest := positions[..., 2].min()) < 0:
            raise ValueError(
                f"{OWNER} takes z = 0 for the ground, so a user's height must be at least 0, "
                f"got {lowest:g} m; SectorUsers and HallUsers drop users as the standard does"
            )
        if not np.linalg.norm(positions - self.array.position, axis=-1).all():
            raise ValueError("a user's distance from the array must be above 0, got 0")
        for oddity in oddities(self.scenario, self.array, positions, indoor):
            checks.warn(oddity)
        settings = self.scenario, self.array.carrier_frequency, self.los, self.wall_loss
        draws, around = Draws(self.seed, drops, self.stream), positions - [x, y, 0]
        keys = (ops.to_numpy(draws.uniform("rays", ())) * 2**52).astype(np.int64).tolist()
        each = [
            _drop(settings, key, users.tobytes(), height, indoor.tobytes())
            for key, users in zip(keys, around, strict=True)
        ]
        rays = Rays(*map(np.concatenate, zip(*each, strict=True)))
        return rays, draw_extras(self.scenario, rays, around, draws)

    def _drawn(self, positions: Any, first_drop: Any) -> tuple[Tensor, Any]:
        positions = self._checked(positions)
        return positions, self._draws(ops.shape(positions)[0], first_drop)

    def _taps(
        self, antenna: Antenna, positions: Tensor, shifts: Tensor, draws: Draws, form: str = "sum"
    ) -> tuple[Tensor, ...]:
        """Gains [B, U, T, P, M], lengths [B, U, P, M] and arrivals [B, U, P, 3], for T shifts."""
        if antenna.slant is None:
            antenna = dataclasses.replace(antenna, slant=self.user_slant)
        tensors.require_finite("the users' velocities or shifts", shifts)
        (batch, users, times, _), elements = shifts.shape, self.array.num_elements

        def compute(*inputs: Tensor) -> tuple[Tensor, ...]:
            given, step = list(map(ops.to_numpy, inputs)), max(1, _LINKS_AT_ONCE // users)
            found = [
                self._some_drops(antenna, form, *(x[start : start + step] for x in given))
                for start in range(0, len(given[0]), step)
            ]
            joined = (ops.concatenate(list(x), 0) for x in zip(*found, strict=True))
            return tuple(ops.reshape(x, (-1, users, *x.shape[1:])) for x in joined)

        paths = 1
        if form != "sum" and not ops.is_eager():
            paths = generators.num_clusters(self.scenario, self.array.carrier_frequency) + 1
            paths = paths + 4 if form == "taps" else 20 * paths
        results: list[Any] = [((batch, users, times, paths, elements), self.complex_dtype)]
        results += [((batch, users, paths, size), "float64") for size in (1, 3)]
        inputs = ops.stop_gradient(positions), ops.stop_gradient(shifts), draws.drops
        gain, length, arriving = ops.on_host(OWNER, compute, inputs, results)
        if form != "sum":
            length = ops.broadcast_to(length, (*ops.shape(length)[:3], elements))
        return gain, length, arriving

    def _some_drops(
        self, antenna: Antenna, form: str, positions: Any, shifts: np.ndarray, drops: np.ndarray
    ) -> tuple[Tensor, Tensor, Tensor]:
        array, (rays, extras) = self.array, self.rays(positions, drops)
        legs = (positions - array.position).reshape(-1, 3)
        shifts = shifts.reshape(len(legs), -1, 3)
        found, offset = taps.clusters(rays, extras, legs, array.wavelength), antenna.offset
        if offset is not None:
            shifts = shifts + offset
        if self.near_field:
            found = taps.with_direct_path(found, legs, shifts[:, 0], array.wavelength)
        else:
            found = found._replace(source=found.source + np.inf)
        if not self.non_stationary:
            found = found._replace(regions=np.ones_like(found.regions))
        if form != "sum":
            found = (
                taps.ray_by_ray(found)
                if form == "rays"
                else taps.with_sub_clusters(found, rays.powers)
            )
        received = summing.at_user(found, antenna, shifts, array.wavelength)
        received *= np.sqrt(rays.gain if self.path_loss else 1).reshape(-1, 1, 1, 1, 1)
        h = summing.on_array(array, found, received, self.pattern, self.real_dtype, form != "sum")
        length = SPEED_OF_LIGHT * found.delay[:, : h.shape[2], :1]
        if self.absolute_delay:
            length += (np.linalg.norm(legs, axis=-1) + SPEED_OF_LIGHT * extras.excess)[
                :, None, None
            ]
        return h, ops.convert(length), ops.convert(found.arriving[:, : h.shape[2], 0])

    def _check_range(self) -> None:
        array, layout = self.array, LAYOUTS[self.scenario]
        if not 0.5e9 <= array.carrier_frequency <= 100e9:
            raise ValueError(
                "TR 38.901 holds for a carrier_frequency of 0.5 to 100 GHz, got "
                f"{array.carrier_frequency / 1e9:g} GHz"
            )
        height, (low, high) = array.position[2], layout.array_heights
        usual = f"{low:g} m" if low == high else f"{low:g} to {high:g} m"
        cause = (
            f"TR 38.901's {self.scenario} is for an array at a height of {usual}, got {height:g} m"
        )
        if height <= (0 if layout.is_hall else 1):
            raise ValueError(f"{cause}; give the array a position, such as (0, 0, {high:g})")
        if not low <= height <= high:
            checks.warn(f"{cause}; the path loss is extrapolated")
        if self.indoor and (layout.is_hall or self.los):
            reason = "all its users are indoors" if layout.is_hall else "los=True"
            raise ValueError(f"indoor must be 0 when {reason}, got {self.indoor:g}")
        if self.non_stationary and not array.is_panel:
            checks.warn(
                "TR 38.901's non-stationarity is for a flat array; its regions are laid on this "
                "one's outline as seen from +x. non_stationary=False leaves them out."
            )


@functools.lru_cache(maxsize=32)  # the antennas of a user, and the slots of a drop, meet it again
def _drop(settings: tuple[Any, ...], key: int, users: bytes, height: float, indoor: bytes) -> Rays:
    places = np.frombuffer(users).reshape(-1, 3)
    return generators.source(*settings)(key, places, height, np.frombuffer(indoor, bool))
