"""Groups of users: given by the caller, or found by the paper's Algorithm 1."""

import math
from typing import Any

import numpy as np

from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates, length


def given_groups(
    labels: Any, like: Tensor, name: str = "groups", served: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Number the caller's labels 0, 1, ... in ascending order. Returns [B, U], and [B] valid.

    A user that is not ``served`` gets -1, and its label does not count.
    """
    labels = tensors.per_user(name, labels, like)
    whole = ops.is_finite(labels) & (labels >= 0) & (labels == ops.floor(labels))
    valid = ops.require(whole, f"{name} must be integers of at least 0", labels)
    labels = labels if served is None else ops.where(served, labels, math.inf)
    first_of_its_group = ~ops.any(ops.same(labels) & ops.precedes(labels), -1)
    smaller = labels[:, None, :] < labels[:, :, None]
    groups = ops.count(smaller & first_of_its_group[:, None, :])
    return groups if served is None else ops.where(served, groups, -1), valid


def companions(groups: Tensor) -> Tensor:
    """[B, U, U] bool: whether two users are of one group or slot. The unserved are alone."""
    return ops.same(groups) & ((groups >= 0)[..., None] | ops.eye(groups.shape[-1]))


def untied(elevations: Tensor, positions: Tensor) -> Tensor:
    """Elevations [B, U, rows], each user's moved by about a nanoradian that its place decides.

    Users at one height have equal elevations, and so may groups. Rounding, labels or the order of
    the users would then decide who comes first. The terms are uneven so that no symmetry survives.
    """
    (_, y, z), distance = coordinates(positions), length(positions)
    side = ops.ratio(y + 0.73 * z, distance)
    return elevations + 1e-9 * (side + 0.37 * side * side + 0.11 * ops.log1p(distance))[..., None]


def sort_angles(angles: Tensor) -> tuple[Tensor, Tensor]:
    """Angles [B, U] in ascending order, and each user's place in that order."""
    places = ops.ranks(angles)
    is_at = places[:, None, :] == ops.arange(angles.shape[-1])[:, None]
    return ops.sum(ops.keep(angles[:, None, :], is_at), -1), places


def greedy_groups(
    angles: Tensor, threshold: float, max_groups: int, max_size: int, served: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Algorithm 1, for all drops at once.

    Each step forms one group in every unfinished drop: the ungrouped user with the smallest gap to
    the next one above, and up to ``max_size - 1`` closest others within the threshold. A drop that
    uses up its groups starts again with twice the threshold. The loop ends if the angles are
    finite and ``U <= max_groups * max_size``.

    Args:
        angles: [B, U] float64.
        threshold: The first threshold, in the unit of the angles.
        served: [B, U] bool. The others take no part.

    Returns:
        The groups [B, U] in the order of their forming, and the last threshold [B].
    """
    num_users = angles.shape[-1]
    angles, places = sort_angles(angles)
    unplaced = 0 * places - 1
    if served is not None:
        is_at = places[:, None, :] == ops.arange(num_users)[:, None]
        unplaced = -ops.count(is_at & served[:, None, :])
    above = ops.convert(~np.tri(num_users, dtype=bool))
    gaps = ops.where(above, angles[:, None, :] - angles[:, :, None], 1e9)

    def form_group(groups: Tensor, label: Tensor, limit: Tensor) -> tuple[Tensor, ...]:
        free = groups < 0
        gap = ops.min(ops.where(free[:, None, :], gaps, 1e9), -1)
        seed = ops.argmin(ops.where(free, gap, math.inf), -1)[:, None]
        distance = ops.where(free, ops.abs(angles - ops.take_per_drop(angles, seed)), math.inf)
        members = distance < limit
        if num_users > max_size:
            members &= ops.ranks(distance) < max_size
        groups = ops.where(members, label, groups)
        again = ops.any(groups < 0, -1, keepdims=True) & (label + 1 == max_groups)
        return (
            ops.where(again, unplaced, groups),
            ops.where(again, 0, label + 1),
            ops.where(again, 2 * limit, limit),
        )

    column = (ops.shape(angles)[0], 1)
    start = unplaced, ops.full(column, 0, "int32"), ops.full(column, threshold, "float64")
    groups, _, limit = ops.while_loop(lambda groups, *_: ops.any(groups < 0), form_group, start)
    return ops.take_per_drop(groups, places), limit[:, 0]
