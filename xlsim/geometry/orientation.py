"""How the users hold their antennas. This loads no back end."""

import dataclasses
from typing import Annotated, Any

import numpy as np

from xlsim.core import checks
from xlsim.core.constructors import Settings
from xlsim.core.settings import Number, Seed, Setting, Stated, WordOr
from xlsim.geometry.base import look_like_radians

RANDOM = "random"


class UserAngles(Setting):
    """One angle for all users, a list with one for each, or "random"."""

    unit = "deg"
    _angle = Number("deg", at_least=-360, at_most=360)

    def read(self, value: Any) -> Any:
        if np.ndim(value) == 0:
            return WordOr(RANDOM, self._angle).read(value)
        return tuple(map(self._angle.read, np.asarray(value, object).tolist()))

    def check(self, name: str, value: Any) -> Any:
        if isinstance(value, str) and value.isalpha():
            return checks.choice(name, value, (RANDOM,))
        if np.ndim(value) == 0:
            return Stated(self._angle.check(name, value))
        if np.ndim(value) > 1 or not len(value):
            raise ValueError(
                f"{name} must be one angle, a list with one for each user, or {RANDOM!r}, got the "
                f"shape {list(np.shape(value))}"
            )
        given = np.asarray(value, object).tolist()
        # Stated keeps a single number from warning. All are judged together.
        angles = [self._angle.check(name, Stated(x) if isinstance(x, float) else x) for x in given]
        if look_like_radians(given, angles):
            checks.warn(f"{name} is in degrees, but these look like radians")
        return tuple(map(Stated, angles))


@dataclasses.dataclass(frozen=True)
class UserOrientation(Settings):
    """Turns each user's antennas in the site, for the ``user_orientation`` of any channel.

        R = Rz(bearing) Ry(downtilt) Rx(slant)

    Each angle is in degrees: one for all users, a list with one for each, or "random" for a new
    one for each user and drop. With all three random, every orientation is equally likely. A user
    keeps its orientation while it moves, and towards all sites. ``user_slant`` and a ``user_array``
    are turned with the user.

    Args:
        bearing: About z, from +x towards +y. A random one is uniform.
        downtilt: Of the user's front below the horizon. A random one has a uniform sine.
        slant: About the user's front. A random one is uniform.
        seed: The angles of a user in drop ``i`` depend on this, on ``i`` and on the user's number.
            All cells of a network need the same.

    Reference:
        3GPP TR 38.901 V19.1.0, clause 7.1.3. Its table 7.8-2 has ``UserOrientation("random", 90)``.

    Example:
        >>> import xlsim
        >>> array = xlsim.URA(1, 1, 3e9, polarization="V")
        >>> held = xlsim.UserOrientation(slant=[0, 60])
        >>> channel = xlsim.NearFieldChannel(array, user_orientation=held)
        >>> xlsim.to_numpy(channel.mean_gain([[[10, 0, 0], [20, 0, 0]]])).round(3).tolist()
        [[1.0, 0.25]]
    """

    bearing: Annotated[Any, UserAngles()] = 0.0
    downtilt: Annotated[Any, UserAngles()] = 0.0
    slant: Annotated[Any, UserAngles()] = 0.0
    seed: Seed = 1

    belongs_to_users = True  # so each site's copy of a channel keeps this seed

    @property
    def is_random(self) -> bool:
        return RANDOM in (self.bearing, self.downtilt, self.slant)
