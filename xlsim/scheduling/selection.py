"""The built-in selectors. Two of them add users one by one, and update the Gram inverse."""

import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np

from xlsim.core import ops
from xlsim.core.nullspace import FLAG_BELOW
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws, Key
from xlsim.core.settings import Count, Number
from xlsim.core.traits import Traits
from xlsim.scheduling.selector import Selector

_TIE = 2e-6  # scores that are closer count as equal
_HIGHEST_SNR = 1e20  # keeps the scores finite at zero noise


class Chosen(NamedTuple):
    """The users chosen so far, in K places, and how each of the U users depends on them.

    Attributes:
        users: [B, K, U] float64: 1 where a user has a place.
        real, imag: [B, K, U]: ``inv(G[S, S]) G[S, :]``, each user as a combination of them.
        residual: [B, U]: the gain that a user has apart from them.
        inverse: [B, K]: the diagonal of ``inv(G[S, S])``, the reciprocals of their ZF gains.
        overlap: [B, U]: the most of a user's gain that the orthogonal part of one of them has.
        score: [B]: what the last addition scored.
    """

    users: Tensor
    real: Tensor
    imag: Tensor
    residual: Tensor
    inverse: Tensor
    overlap: Tensor
    score: Tensor


def one_by_one(h: Tensor, limit: int, scores: Callable[[Chosen, Tensor, Tensor], Tensor]) -> Tensor:
    """[B, U] bool: add the user of the highest score until none is above zero.

    ``scores(chosen, count, gain)`` gives [B, U]. A step costs O(K U), after one Gram matrix.
    """
    gram = ops.cast(ops.gram(h), "complex128")
    gram_real, gram_imag = ops.materialise(ops.real(gram), ops.imag(gram))
    gain, (batch, users, _) = ops.diagonal(gram_real), ops.shape(h)

    def add(count: Tensor, _: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
        now = Chosen(*fields)
        is_open = (now.residual > FLAG_BELOW * gain) & (
            ops.sum(now.users, (1, 2)) == ops.cast(count, "float64")
        )[:, None]
        (found,) = ops.materialise(ops.keep(scores(now, ops.cast(count, "float64"), gain), is_open))
        best, top = ops.first_best(found, _TIE)[:, None], ops.max(found, -1)
        is_new = ops.cast((ops.arange(users) == best) & (top > 0)[:, None], "float64")
        here = ops.cast(ops.arange(limit) == count, "float64")[:, None]

        # The new user's row of the Gram matrix, less what the chosen explain of it.
        x, y = (ops.take_per_drop(part, best) for part in (gram_real, gram_imag))
        p, q = ops.materialise(*(ops.sum(now.users * part, -1, keepdims=True) for part in (x, y)))
        x = x - ops.sum(p * now.real - q * now.imag, 1, keepdims=True)
        y = y - ops.sum(p * now.imag + q * now.real, 1, keepdims=True)
        weight = ops.ratio(1.0, ops.sum(is_new * now.residual, -1))[:, None, None]
        a, b = (ops.sum(part * is_new[:, None], -1, keepdims=True) for part in now[1:3])
        a, b, x, y, weight = ops.materialise(a - here, b, x, y, weight)
        taken = (weight * (x * x + y * y))[:, 0]
        after = Chosen(
            now.users + here * is_new[:, None],
            now.real - weight * (a * x - b * y),
            now.imag - weight * (a * y + b * x),
            now.residual - taken,
            now.inverse + (weight * (a * a + b * b))[..., 0],
            ops.maximum(now.overlap, taken),
            top,
        )
        return count + 1, ops.any(top > 0), *after

    table = ops.full((batch, limit, users), 0, "float64")
    start = Chosen(table, table, table, gain, table[:, :, 0], 0 * gain, table[:, 0, 0])
    state = ops.convert(0, "int32"), ops.convert(True), *start
    found = ops.while_loop(lambda count, goes_on, *_: goes_on & (count < limit), add, state, limit)
    return ops.sum(found[2], 1) > 0


def _snr(noise: Tensor, gain: Tensor) -> Tensor:
    """[B, U]: the transmit power over the noise."""
    return ops.ratio(1.0, ops.maximum(noise, gain / _HIGHEST_SNR))


class GreedySelection(Selector):
    """Adds the user that raises ZF's weighted sum rate most, for as long as one does.

    The rate is that of equal powers: ``sum_u w[u] log(1 + snr[u] / (K inv(G)[u, u]))`` for K users
    with the Gram matrix G. Any precoder may follow, but it is ZF that the choice suits.

    Args:
        max_users: The most at once. None: what precoder and scheduler can serve.
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def select(self, h: Tensor, weights: Tensor, noise: Tensor, limit: int) -> Tensor:  # type: ignore[override]
        def rate(sinr: Tensor) -> Tensor:
            return ops.cast(ops.log1p(ops.cast(sinr, self.real_dtype)), "float64")

        def scores(now: Chosen, count: Tensor, gain: Tensor) -> Tensor:
            snr = _snr(noise, gain) / (count + 1)
            held = ops.materialise(
                *(ops.sum(now.users * x[:, None], -1)[..., None] for x in (snr, weights))
            )
            cost = (now.real * now.real + now.imag * now.imag) * ops.ratio(1.0, now.residual)[
                :, None
            ]
            theirs = held[1] * rate(ops.ratio(held[0], now.inverse[..., None] + cost))
            total = ops.sum(theirs, 1) + weights * rate(snr * now.residual)
            return ops.keep(total, (weights > 0) & (total > now.score[:, None]))

        return one_by_one(h, limit, scores)


class SemiOrthogonalSelection(Selector):
    """The semi-orthogonal user selection of Yoo and Goldsmith (IEEE JSAC, 2006).

    It adds the user with the best weighted rate apart from those chosen, at an equal share of the
    power. Then it rules out all whose channels lean towards that user's orthogonal part.

    Args:
        max_users: The most at once. None: what precoder and scheduler can serve.
        max_correlation: Their alpha: the cosine from which on a user is ruled out.
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def __init__(
        self,
        max_users: Count | None = None,
        max_correlation: Annotated[float, Number(above=0, at_most=1)] = 0.3,
        **kwargs: Any,
    ) -> None:
        super().__init__(max_users, **kwargs)
        self.max_correlation = max_correlation

    def select(self, h: Tensor, weights: Tensor, noise: Tensor, limit: int) -> Tensor:  # type: ignore[override]
        def scores(now: Chosen, _: Tensor, gain: Tensor) -> Tensor:
            share = (
                _snr(noise, gain)
                / ops.cast(ops.minimum(ops.count(weights > 0), limit), "float64")[:, None]
            )
            is_apart = now.overlap < self.max_correlation**2 * gain
            return ops.keep(weights * ops.log1p(share * now.residual), is_apart & (weights > 0))

        return one_by_one(h, limit, scores)


class RoundRobinSelection(Selector):
    """Serves as many users as it may, in turn, whatever their channels.

    The N waiting users stand in a ring, in a random order. Each drop, and each slot within a drop,
    serves the next K of them. So after a cycle of ``N / gcd(N, K)`` drops or slots, all have been
    served equally often. Each cycle of drops has a new order.

    Higher weights go first. Over slots, a user's weight is by default the time that it has waited.

    Args:
        max_users: The most at once, K. None: what precoder and scheduler can serve.

    Call:
        As for ``Selector``.

    Example:
        >>> import numpy as np, xlsim
        >>> served = xlsim.RoundRobinSelection(2)(np.ones((3, 6, 4)))  # 3 drops of 6 users
        >>> xlsim.to_numpy(served).sum(axis=0).tolist()
        [1, 1, 1, 1, 1, 1]
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def select(self, h: Tensor, weights: Tensor, limit: int, draws: Draws) -> Tensor:  # type: ignore[override]
        turn = _turns_in_ring(weights > 0, limit, draws)
        own, other = weights[:, :, None], weights[:, None, :]
        goes_before = (other > own) | ((other == own) & (turn[:, None, :] < turn[:, :, None]))
        return ops.count(goes_before) < limit


def _turns_in_ring(is_waiting: Tensor, limit: int, draws: Draws) -> Tensor:
    """[B, U]: how many waiting users come before each one, in this drop and slot."""
    num_users = is_waiting.shape[1]
    num_waiting = ops.maximum(ops.count(is_waiting, dtype="int64"), 1)
    counts = np.arange(num_users + 1)
    cycle_length = ops.take(ops.convert(counts // np.gcd(counts, limit), "int64"), num_waiting, 0)

    # The order must stay for a whole cycle, so it is drawn for the cycle and not for the drop.
    cycle = Key(draws.drops // cycle_length, cell=draws.key.cell)
    lots = Draws(draws.seed, cycle, draws.stream).uniform("order", (num_users,))
    place = ops.cast(ops.ranks(ops.where(is_waiting, lots, math.inf)), "int64")

    steps_taken = draws.drops % cycle_length
    if draws.key.slot is not None:
        steps_taken = steps_taken + ops.convert(draws.key.slot, "int64")
    return (place - limit * steps_taken[:, None]) % num_waiting[:, None]
