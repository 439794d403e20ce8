"""The layer of the standard's channel: its settings, and the drawing of its rays."""

import functools
from typing import Annotated, Any, NamedTuple

import numpy as np

from xlsim.channel import gains
from xlsim.channel.base import Channel
from xlsim.channel.links import Links, Placement
from xlsim.channel.standard import generators
from xlsim.channel.standard.clauses import Extras, draw_extras
from xlsim.channel.standard.generators import OWNER, Rays
from xlsim.channel.standard.links import StandardLinks
from xlsim.core import checks, ops, sionna
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws
from xlsim.core.settings import Choice, Flag, Number, Seed, Share
from xlsim.core.traits import Traits
from xlsim.geometry.base import AntennaArray
from xlsim.geometry.buildings import indoors
from xlsim.geometry.scenarios import LAYOUTS, oddities

_LOWEST_CARRIER, _HIGHEST_CARRIER = 0.5e9, 100e9
_ENVIRONMENT_HEIGHT = 1.0  # in metres. An outdoor mast must be higher: table 7.4.1-1, note 1.
_KEYS = 2**52  # as many as a uniform float64 tells apart


class TR38901Channel(Channel):
    """The stochastic channel of 3GPP TR 38.901, with what Release 19 adds for large arrays.

        h[m] = sum over rays of c sqrt(alpha[m]) exp(j 2 pi (d1 - |d1 e - p[m]|) / wavelength)

    A ray of complex amplitude ``c`` leaves along ``e``, towards a source ``d1`` away, and ``alpha``
    is how well the element at ``p`` sees its cluster. Large-scale parameters and rays are Sionna's.
    The ground is z = 0. No gradient reaches the positions. Users who move keep their rays.

    Args:
        array: The base station's, with its height in ``position``. Unpolarised means vertical.
        scenario: "umi" or "uma". With Sionna 2 also the offices "inh" (open) and "inh_mixed", and
            the factories "inf_sl", "inf_dl", "inf_sh" (or "inf"), "inf_dh" and "inf_hh".
        los: Whether the links have a direct path. None draws that for each.
        near_field: Spherical wavefronts, clause 7.6.13.
        non_stationary: Clusters that only a part of the array sees, clause 7.6.14.1.3.
        absolute_delay: Delays are times of arrival, clause 7.6.9. Otherwise the first is 0.
        indoor: In UMi and UMa, the share of the users that are in buildings, as for
            ``SectorUsers``: all above the ground floor, and enough others, chosen by their places.
            They have no direct path.
        wall_loss: Of those buildings: "low" or "high".
        path_loss: Whether ``h`` has path loss, wall loss and shadowing.
        pattern: Of an element: "38.901", "isotropic" or "aperture".
        user_slant: Of a user's isotropic antenna, from the vertical.
        seed: Drop ``i`` depends on this, on ``i`` and on its positions. Sectors of one site with
            one seed meet the same rays.

    Call:
        positions: [B, U, 3] in the site, in metres.
        first_drop: The number of the first drop. None: the next drops.

    Returns:
        ``h`` [B, U, M], complex.

    Reference:
        3GPP TR 38.901 V19.1.0, "Study on channel model for frequencies from 0.5 to 100 GHz".

    Example:
        >>> import xlsim
        >>> array = xlsim.URA(4, 2, 7e9, position=(0, 0, 10))
        >>> positions, _ = xlsim.SectorUsers(3, "umi", array)(batch_size=1)
        >>> tuple(xlsim.TR38901Channel(array, "umi")(positions).shape)
        (1, 3, 8)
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
        self.scenario = scenario
        self.los = los
        self.near_field = near_field
        self.non_stationary = non_stationary
        self.absolute_delay = absolute_delay
        self.indoor = indoor
        self.wall_loss = wall_loss
        self.path_loss = path_loss
        self.pattern = pattern
        self.user_slant = user_slant
        self.seed = seed
        generators.scenario_class(scenario)  # raises if Sionna lacks it
        self._check_array()
        self._check_indoor()

    @classmethod
    def edition(cls) -> str:
        """The Sionna release whose tables are used. Those of 1.2 are older than those of 2.2."""
        release = str(sionna.installed_version()).rsplit(".", 1)[0]
        return f"the TR 38.901 tables of Sionna {release}"

    def propagate(self, positions: Tensor, draws: Draws) -> Tensor:  # type: ignore[override]
        links = self._known_links(self._placement_in_propagate(positions, draws))
        return links.response_for_propagate()

    def rays(
        self, positions: np.ndarray, drops: np.ndarray, dropped_at: np.ndarray | None = None
    ) -> tuple[Rays, Extras]:
        """All that is random of the links to ``positions`` [B, U, 3], in the ``drops`` [B].

        ``dropped_at`` decides who is indoors, as for ``links``. None stands for ``positions``.
        """
        self._check_users(positions)
        share = 1 if LAYOUTS[self.scenario].is_hall else self.indoor
        is_indoor = indoors(share, positions if dropped_at is None else dropped_at)

        mast_x, mast_y, mast_height = self.array.position
        around_mast = positions - [mast_x, mast_y, 0]
        site = _Site(
            self.scenario, self.array.carrier_frequency, self.los, self.wall_loss, mast_height
        )
        draws = Draws(self.seed, drops, self.stream)
        keys = (ops.to_numpy(draws.uniform("rays", ())) * _KEYS).astype(np.int64).tolist()
        each_drop = [
            _drop(site, key, users.tobytes(), inside.tobytes())
            for key, users, inside in zip(keys, around_mast, is_indoor, strict=True)
        ]
        rays = Rays(*(np.concatenate(field) for field in zip(*each_drop, strict=True)))
        return rays, draw_extras(self.scenario, rays, around_mast, draws)

    def _known_links(self, placement: Placement) -> Links:
        return StandardLinks(self, placement)

    def _own_seeds(self) -> list[tuple[type, int]]:
        return [(TR38901Channel, self.seed)]  # a subclass draws the same rays

    def _has_known_fading(self) -> bool:
        return True

    def _check_array(self) -> None:
        array, layout = self.array, LAYOUTS[self.scenario]
        if not _LOWEST_CARRIER <= array.carrier_frequency <= _HIGHEST_CARRIER:
            raise ValueError(
                "TR 38.901 holds for a carrier_frequency of 0.5 to 100 GHz, got "
                f"{array.carrier_frequency / 1e9:g} GHz"
            )
        height = array.position[2]
        low, high = layout.array_heights
        usual = f"{low:g} m" if low == high else f"{low:g} to {high:g} m"
        cause = (
            f"TR 38.901's {self.scenario} is for an array at a height of {usual}, got {height:g} m"
        )
        if height <= (0 if layout.is_hall else _ENVIRONMENT_HEIGHT):
            raise ValueError(f"{cause}; give the array a position, such as (0, 0, {high:g})")
        if not low <= height <= high:
            checks.warn(f"{cause}; the path loss is extrapolated")
        if self.non_stationary and not array.is_panel:
            checks.warn(
                "TR 38.901's non-stationarity is for a flat array; its regions are laid on this "
                "one's outline as seen from +x. non_stationary=False leaves them out."
            )

    def _check_indoor(self) -> None:
        is_hall = LAYOUTS[self.scenario].is_hall
        if self.indoor and (is_hall or self.los):
            reason = "all its users are indoors" if is_hall else "los=True"
            raise ValueError(f"indoor must be 0 when {reason}, got {self.indoor:g}")

    def _check_users(self, positions: np.ndarray) -> None:
        if (lowest := positions[..., 2].min()) < 0:
            raise ValueError(
                f"{OWNER} takes z = 0 for the ground, so a user's height must be at least 0, "
                f"got {lowest:g} m; SectorUsers and HallUsers drop users as the standard does"
            )
        if not np.linalg.norm(positions - self.array.position, axis=-1).all():
            raise ValueError("a user's distance from the array must be above 0, got 0")
        for oddity in oddities(self.scenario, self.array, positions, self.indoor):
            checks.warn(oddity)


class _Site(NamedTuple):
    """The settings on which rays depend. The sectors of a site have the same."""

    scenario: str
    frequency: float
    los: bool | None
    wall_loss: str
    height: float


# The sectors of a site, the antennas of a user and the slots of a drop ask for the same rays.
@functools.lru_cache(maxsize=32)
def _drop(site: _Site, key: int, users: bytes, is_indoor: bytes) -> Rays:
    """The rays of one drop. Its arrays come as bytes, which can be the key of a cache."""
    source = generators.source(site.scenario, site.frequency, site.los, site.wall_loss)
    positions = np.frombuffer(users).reshape(-1, 3)
    return source(key, positions, site.height, np.frombuffer(is_indoor, bool))
