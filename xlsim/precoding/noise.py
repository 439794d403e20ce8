"""Each user's own noise, and how it reaches a precoder or power rule within another one.

Users at the edge of a cell hear more of other cells than users at its centre. A part that knows
only one noise power for a drop passes that one to the parts that it calls. They still learn how it
is spread over the users, from the *profile*: each user's noise over the drop's.
"""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from xlsim.core import nesting, ops, tensors
from xlsim.core.ops import Tensor


class Noise(NamedTuple):
    """The checked noise of a call.

    Attributes:
        per_drop: [B, 1] float64.
        per_user: [B, U] float64.
        profile: [B, U]: ``per_user / per_drop``. None if all users have the same noise.
        valid: [B] bool.
    """

    per_drop: Tensor
    per_user: Tensor
    profile: Tensor | None
    valid: Tensor

    @classmethod
    def check(cls, noise_power: Any, user_noise: Any, like: Tensor) -> "Noise":
        """From either or both of a call's arguments, for the drops and users of ``like``."""
        if user_noise is None:
            per_drop = power_per_drop("noise_power", noise_power, like)
            valid = tensors.require_power("noise_power", per_drop)
            profile = nesting.inherited("noise_profile", like)
            return cls(per_drop, spread_over_users(per_drop, like), profile, valid)

        per_user = tensors.per_user("user_noise", user_noise, like)
        valid = tensors.require_power("user_noise", per_user)
        if noise_power is None:
            per_drop = ops.mean(per_user, -1, keepdims=True)
        else:
            per_drop = power_per_drop("noise_power", noise_power, like)
            valid &= tensors.require_power("noise_power", per_drop)
        profile = ops.where(per_drop > 0, ops.ratio(per_user, per_drop), 1.0)
        return cls(per_drop, per_user, profile, valid)


def power_per_drop(name: str, value: Any, like: Tensor) -> Tensor:
    """[B, 1] float64, from one value, [B], or the [B, 1] that a part was given itself."""
    if tuple(getattr(value, "shape", ()))[1:] == (1,):
        value = value[:, 0]
    return tensors.per_drop(name, value, like)


def spread_over_users(noise: Tensor, like: Tensor) -> Tensor:
    """[B, U]: a drop's ``noise`` [B, 1], with the profile of any part that this one runs within."""
    profile = nesting.inherited("noise_profile", like)
    if profile is None:
        return ops.broadcast_to(noise, ops.shape(like)[:2])
    return noise * profile


def offer_profile(noise: Noise | None, like: Tensor) -> AbstractContextManager[None]:
    """A scope in which the parts that work on the drops and users of ``like`` get the profile."""
    return nesting.offer(like, {"noise_profile": None if noise is None else noise.profile})
