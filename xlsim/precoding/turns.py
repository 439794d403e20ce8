"""The order in which users take the RF chains of a hybrid precoder."""

import math
from typing import NamedTuple

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.scheduling.grouping import index_of

TIE = 1e-4  # scores that differ by less than this share are equal, and the first one wins


class Turns(NamedTuple):
    """C turns, one for each chain. The served users have them round after round.

    The order within a round follows from their channels, not from how they are listed.

    Attributes:
        users: [B, C]: who has each turn.
        of_chain: [B, C]: the turn of each chain, such that chain u is the first one of user u.
        num_served: [B, 1]. The served users come first in the channel.
    """

    users: Tensor
    of_chain: Tensor
    num_served: Tensor

    @classmethod
    def of(cls, h: Tensor, served: Tensor, num_chains: int) -> "Turns":
        """For channels ``h`` [B, U, M], and the users that are ``served`` [B, U]."""
        place_in_round = ops.ranks(ops.where(served, _phase_step(h), math.inf))
        num_served, turns = ops.count(served)[:, None], ops.arange(num_chains)
        due_place = turns % ops.maximum(num_served, 1)
        users = index_of(place_in_round[:, None, :] == due_place[..., None])

        first_owner = np.minimum(np.arange(num_chains), h.shape[1] - 1)
        first_round = ops.take(place_in_round, first_owner, 1)
        return cls(users, ops.where(turns < num_served, first_round, turns), num_served)

    def choose(self, scores: Tensor) -> Tensor:
        """[B, C]: at each turn, the best free option by its user's ``scores`` [B, U, G] >= 0."""
        num_turns, num_options = self.users.shape[1], scores.shape[2]
        turns, options = ops.arange(num_turns), ops.arange(num_options)

        def take_best(turn: Tensor, picks: Tensor, is_free: Tensor) -> tuple[Tensor, Tensor]:
            user = ops.take(self.users, turn, 1)
            own_scores = ops.take_per_drop(scores, user[:, None])[:, 0]
            best = ops.first_best(ops.where(is_free, own_scores, -1.0), TIE)[:, None]
            return ops.where(turns == turn, best, picks), is_free & (options != best)

        no_picks = ops.full(ops.shape(self.users), 0, "int32")
        all_free = ops.full((ops.shape(scores)[0], num_options), True, "bool")
        picks, _ = ops.repeat(num_turns, take_best, (no_picks, all_free))
        return picks


def _phase_step(h: Tensor) -> Tensor:
    """[B, U]: the mean step in phase from one element to the next, which shows the direction."""
    step = ops.matmul(h[:, :, None, 1:], ops.conj(h[:, :, None, :-1]), transpose_b=True)
    return ops.atan2(ops.imag(step), ops.real(step))[..., 0, 0]
