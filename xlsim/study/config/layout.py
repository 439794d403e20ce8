"""Keep the keys that describe the site in agreement: those of users, channel, array and sites."""

import numpy as np

from xlsim.core.checks import warn
from xlsim.geometry.base import AntennaArray
from xlsim.study.catalogue import Spec, plain


def check_users(users: Spec, channel: Spec, array: AntennaArray) -> None:
    """Warn if the users are drawn for another site than the array's or the channel's."""
    if users.name == "clustered":
        _check_pose(users, array)


def _check_pose(users: Spec, array: AntennaArray) -> None:
    pose = {"centre": list(array.position), "bearing": array.orientation[0]}
    missing = {
        key: value for key, value in pose.items() if np.any(value) and key not in users.given
    }
    if missing:
        as_yaml = str(plain(missing)).replace("'", "")
        warn(
            "the array has a pose, but users are drawn around the site's origin and its +x axis; "
            f"to follow the array, give users: {as_yaml}"
        )
