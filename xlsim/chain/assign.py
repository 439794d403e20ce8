"""The second step of the chain: whom to serve, and in which groups and slots."""

import math
from typing import Any, NamedTuple

from xlsim.chain.scheme import Budget, SchemeParts
from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.estimation.base import Report
from xlsim.geometry.array import require_rectangle
from xlsim.scheduling.base import Scheduler
from xlsim.scheduling.grouping import given_groups
from xlsim.scheduling.schedule import Schedule, single_slot
from xlsim.scheduling.selector import Subset, checked_weights


class Selection(NamedTuple):
    """The users who are served, and the drops [B] in which the choice was valid."""

    users: Subset
    valid: Tensor


def select(
    scheme: SchemeParts, belief: Report, budget: Budget, weights: Any, has_groups: bool, key: Any
) -> Selection:
    """Choose the users to serve. Without a selector, they are all with ``weights`` above 0."""
    _, num_users, num_elements = belief.h.shape
    weights, valid = checked_weights(weights, belief.h)
    valid &= tensors.require_finite("the channel h", ops.energy(belief.h))
    limit = int(min(num_users, _capacity(scheme, num_elements, has_groups)))
    if scheme.selector is None:
        served = weights > 0
        count = ops.count(served)
        rule = f"without a selector, this cell can serve at most {limit} users"
        keeps_limit = ops.require(count <= limit, rule, count)
    else:
        limit = scheme.selector.limit(limit)
        noise = ops.ratio(budget.user_noise(), budget.tx_power)
        if budget.leakage is not None:
            noise = noise + budget.leakage
        served, keeps_limit = scheme.selector.choose(
            belief.h, weights, noise, limit, belief.positions, key, budget.sinr_range
        )
    return Selection(Subset.of(served, limit), valid & keeps_limit)


def _capacity(scheme: SchemeParts, num_elements: int, has_groups: bool) -> float:
    """The most users that precoder and scheduler surely serve."""
    scheduler = scheme.scheduler
    precoder_capacity = scheme.precoder.capacity(num_elements)
    if not isinstance(scheduler, Scheduler):
        return precoder_capacity
    if has_groups:  # all the chosen users may be of one group
        return min(precoder_capacity, Scheduler.capacity(scheduler))
    # A precoder that works group by group, as MZF does, states its capacity for one group.
    works_by_group = hasattr(scheme.precoder, "default_scheduler")
    if works_by_group and scheduler.capacity() < math.inf:
        return scheduler.capacity()
    return min(precoder_capacity, scheduler.capacity())


def schedule(
    scheme: SchemeParts, belief: Report, groups: Any, served: Tensor | None, key: Any
) -> Schedule | None:
    """Give the users their groups and slots. None if all of them are served at once.

    Args:
        groups: [B, U] labels in place of the scheduler's own, or None.
        served: [B, U] bool, if some users only fill the shape.
    """
    scheduler = scheme.scheduler
    if scheduler is None:
        return None if served is None else all_at_once(belief.h, groups, served)
    positions = belief.positions
    if positions is None:
        array = require_rectangle("without positions, a scheduler", scheduler.array)
        h = tensors.as_channel(belief.h, ops.dtype(belief.h), array.num_elements)
        positions = scheduler.view.apparent_positions(h)
    extras = {}
    if getattr(scheduler, "is_random", False):
        extras["first_drop"] = key
    if served is not None:
        extras["served"] = served
    return scheduler(positions, groups=groups, **extras)


def all_at_once(h: Tensor, groups: Any, served: Tensor | None = None) -> Schedule:
    """One slot for the users of ``h``. Groups only tell the two kinds of interference apart."""
    if groups is not None:
        return single_slot(*given_groups(groups, h, served=served))
    one_group = ops.full(ops.shape(h)[:2], 0, "int32")
    if served is not None:
        one_group = ops.where(served, one_group, -1)
    return single_slot(one_group, ops.full(ops.shape(h)[:1], True, "bool"))
