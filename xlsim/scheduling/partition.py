"""Share the rows of the array among the groups, to maximise the least rows per user.

Every group needs as many rows as there are groups, so that it can null the others.
"""

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor

_ROUNDING = 1e-9  # keeps a whole number of rows from being rounded up

EAGER_ONLY = "solver='pulp' runs only eagerly; a compiled chain needs solver='exact'"


def exact_partition(sizes: Tensor, total: int) -> Tensor:
    """Group sizes [B, G], zero for absent groups, to row counts [B, G] that sum to ``total``."""
    num_groups = ops.count(sizes > 0)[:, None]
    return _hand_out(ops.keep(num_groups, sizes > 0), sizes, total)


def pulp_partition(sizes: Tensor, total: int) -> Tensor:
    """The same from an integer program, solved drop by drop on the host.

    The program is that of Ribeiro, Schwarz and Haardt (EUSIPCO 2021, arXiv:2103.00971). It leaves
    open who gets the rows that its optimum does not need; they are handed out as in
    ``exact_partition``.
    """
    if not ops.is_eager():
        raise ValueError(EAGER_ONLY)
    all_sizes = ops.to_numpy(sizes)
    needed = np.zeros_like(all_sizes)
    for drop, is_present in enumerate(all_sizes > 0):
        users = all_sizes[drop, is_present]
        rows_per_user = np.min(solve_integer_program(users.tolist(), total) / users)
        needed[drop, is_present] = np.maximum(
            np.ceil(rows_per_user * users - _ROUNDING), len(users)
        )
    return _hand_out(ops.convert(needed), sizes, total)


def solve_integer_program(sizes: list[int], total: int) -> np.ndarray:
    """Row counts that maximise ``min(rows / sizes)``, by PuLP and HiGHS."""
    import pulp

    problem = pulp.LpProblem("partition", pulp.LpMaximize)
    least = problem.add_variable("least_rows_per_user", 0)
    rows = [
        problem.add_variable(f"rows_{i}", len(sizes), total, "Integer") for i in range(len(sizes))
    ]
    problem += least
    problem += pulp.lpSum(rows) <= total
    for height, size in zip(rows, sizes, strict=True):
        problem += height >= size * least
    problem.solve(pulp.HiGHS(msg=False, gapRel=0))
    return np.array([round(height.value()) for height in rows])


def _hand_out(start: Tensor, sizes: Tensor, total: int) -> Tensor:
    """Add rows to ``start`` [B, G] until there are ``total``, as this loop would:

        while rows.sum() < total:
            rows[argmin(rows / sizes)] += 1

    So the first group wins a tie. For example, [2, 2] rows for [1, 3] users become [3, 6] of 9.

    Such a long loop compiles badly, so the requests are counted. A group that holds r rows asks for
    another at the level ``r / size``, and lower levels are served first. A request is granted if
    fewer requests come before it than there are spare rows.
    """
    num_groups = sizes.shape[-1]
    spare = ops.cast(total - ops.sum(start, -1), "float64")[:, None, None]
    first_rows, users = ops.cast(start, "float64"), ops.cast(sizes, "float64")
    held = first_rows[:, :, None] + ops.arange(total, "float64")  # r: [B, group, request]
    per_user = ops.ratio(1.0, users)[:, :, None]

    requests_before = ops.full(ops.shape(held), 0, "float64")
    for rival in range(num_groups):
        rival_users = users[:, rival, None, None]
        # The rival's request with r' rows comes before if r' size < r rival_size, or if the two are
        # equal and it wins ties. Both are whole numbers, so adding or taking 1/2 settles that.
        wins_ties = rival < np.arange(num_groups)[:, None]
        half = ops.convert(np.where(wins_ties, 0.5, -0.5))
        highest_before = ops.floor((held * rival_users + half) * per_user)  # the highest such r'
        count = ops.maximum(highest_before + 1 - first_rows[:, rival, None, None], 0.0)
        requests_before += ops.keep(count, rival_users > 0)

    num_granted = ops.count(requests_before < spare)
    return start + ops.keep(num_granted, sizes > 0)


SOLVERS = {"exact": exact_partition, "pulp": pulp_partition}
