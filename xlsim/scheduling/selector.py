"""The base class of all selectors: whom to serve."""

import math
from typing import Any, NamedTuple

from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.part import RandomPart
from xlsim.core.settings import Count


class Selector(RandomPart):
    """Chooses the users that are served, from their channels. A subclass writes ``select``.

    Args:
        max_users: The most at once. A ``Downlink`` lowers it to what its other parts can serve.
    """

    method, stream = "select", "selector "

    def __init__(self, max_users: Count | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.max_users = max_users

    def select(self, h: Tensor) -> Tensor:
        """[B, U] bool, for the believed channels ``h`` [B, U, M].

        It may also name ``limit``, the most that it may choose; ``weights`` [B, U] float64, of
        which the largest is 1, and 0 for a user who cannot be served; ``noise`` [B, U], noise and
        outside interference over the transmit power; ``positions``; and ``draws``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define select(self, h)")

    def call(
        self, h: Any, weights: Any = None, noise_power: Any = 0.01, tx_power: Any = 1.0
    ) -> Tensor:
        """[B, U] bool, for ``h`` [B, U, M], ``weights`` [B, U], and powers as for a precoder."""
        h = tensors.as_channel(h, self.complex_dtype)
        powers = (
            tensors.per_drop(*x, h) for x in (("noise_power", noise_power), ("tx_power", tx_power))
        )
        weights, valid = checked_weights(weights, h)
        served, fits = self.choose(h, weights, ops.ratio(*powers), self.limit(h.shape[1]))
        return served & (valid & fits)[:, None]

    def limit(self, capacity: float) -> int:
        """The most users that it serves where there is room for so many."""
        return int(min(self.max_users or math.inf, capacity))

    def choose(
        self,
        h: Tensor,
        weights: Tensor,
        noise: Tensor,
        limit: int,
        positions: Tensor | None = None,
        first_drop: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """The checked result of ``select``, and the drops [B] in which it keeps the limit."""
        known = {"weights": weights, "noise": noise + 0 * weights, "limit": limit}
        known |= {"positions": positions, "draws": self._draws(ops.shape(h)[0], first_drop)}
        result = f"the result of {type(self).__name__}.select"
        served = self._invoke(self.select, ops.stop_gradient(h), **known)
        served = tensors.per_user(result, served, h)
        valid = ops.require(
            (served == 0) | (served == 1), f"{result} must be true or false", served
        )
        served = (served > 0) & (weights > 0)
        rule = f"{result} must have at most limit={limit} users"
        return served, valid & ops.require(ops.count(served) <= limit, rule, ops.count(served))


def checked_weights(weights: Any, h: Tensor) -> tuple[Tensor, Tensor]:
    """[B, U] float64 with a largest of 1, and the valid drops. None is 1 for all."""
    weights = tensors.per_user("weights", [1.0] * h.shape[1] if weights is None else weights, h)
    valid = tensors.require_power("weights", weights)
    return ops.stop_gradient(ops.ratio(weights, ops.max(weights, -1, keepdims=True))), valid


class Subset(NamedTuple):
    """Some users, gathered into K places. Others fill the places that are left.

    Attributes:
        is_in: [B, U] bool.
        users: [B, K]: who is at each place.
        places: [B, U]: the place of each user that is in.
    """

    is_in: Tensor
    users: Tensor
    places: Tensor

    @classmethod
    def of(cls, is_in: Tensor, size: int) -> "Subset":
        """The users keep their order."""
        before = ops.cumsum(ops.cast(is_in, "int32"), -1)
        others = ops.count(is_in)[:, None] + ops.arange(is_in.shape[1]) - before
        places = ops.where(is_in, before - 1, others)
        users = ops.argmin(ops.cast(places[:, None, :] != ops.arange(size)[:, None], "int32"), -1)
        return cls(is_in, users, ops.minimum(places, size - 1))

    def gather(self, x: Tensor | None) -> Tensor | None:
        """[B, U, ...] to [B, K, ...]."""
        return None if x is None else ops.take_per_drop(x, self.users)

    def scatter(self, x: Tensor, axis: int = 1, fill: Any = None) -> Tensor:
        """Undo ``gather`` along an axis. The users that are not in get zero, or ``fill``."""
        shape = [
            size if i == axis else 1 for i, size in enumerate([self.is_in.shape[1]] * len(x.shape))
        ]
        is_in, x = (
            ops.reshape(self.is_in, (-1, *shape[1:])),
            ops.take_per_drop(x, self.places, axis),
        )
        if ops.dtype(x) == "bool":
            return x & is_in
        return ops.keep(x, is_in) if fill is None else ops.where(is_in, x, fill)
