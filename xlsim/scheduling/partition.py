"""Share the rows of the array among the groups, to maximise the least rows per user.

Every group needs as many rows as there are groups, so that it can null the others.
"""

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor


def exact_partition(sizes: Tensor, total: int) -> Tensor:
    """Group sizes [B, G], zero for absent groups, to row counts [B, G] that sum to ``total``."""
    num_groups = ops.count(sizes > 0)[:, None]
    return _hand_out(ops.keep(num_groups, sizes > 0), sizes, total)


def pulp_partition(sizes: Tensor, total: int) -> Tensor:
    """The same from the paper's integer program, solved drop by drop on the host.

    The program leaves open who gets the rows that its optimum does not need; they are handed out
    as in ``exact_partition``.
    """
    if not ops.is_eager():
        raise ValueError("solver='pulp' runs only eagerly; a compiled chain needs solver='exact'")
    sizes_ = ops.to_numpy(sizes)
    needed = np.zeros_like(sizes_)
    for drop, present in enumerate(sizes_ > 0):
        users = sizes_[drop, present]
        least = np.min(solve_integer_program(users.tolist(), total) / users)
        needed[drop, present] = np.maximum(np.ceil(least * users - 1e-9), len(users))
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
    """Give each spare row to the group with the fewest rows per user, the first one in a tie.

    Group i asks for a row when it has ``k`` of them with priority ``k / sizes[i]``, so the requests
    that go before that one can be counted, and no loop is needed.
    """
    spare = ops.cast(total - ops.sum(start, -1), "float64")[:, None, None]
    have, users = ops.cast(start, "float64"), ops.cast(sizes, "float64")
    held = have[:, :, None] + ops.arange(total, "float64")  # [B, i, request]
    pace = ops.ratio(1.0, users)[:, :, None]
    served_before = 0 * held
    for j in range(sizes.shape[-1]):
        tie = ops.convert(np.where(j < np.arange(sizes.shape[-1]), 0.5, -0.5)[:, None])
        reached = ops.floor((held * users[:, j, None, None] + tie) * pace) + 1
        requests = ops.maximum(reached - have[:, j, None, None], 0.0)
        served_before += ops.keep(requests, users[:, j, None, None] > 0)
    return start + ops.keep(ops.count(served_before < spare), sizes > 0)


SOLVERS = {"exact": exact_partition, "pulp": pulp_partition}
