"""The drops of a figure that is no study, in batches that fit a processor's cache."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import xlsim
from xlsim.study.config.schema import Scenario
from xlsim.study.config.scheme import Scheme
from xlsim.study.inputs.drops import generated
from xlsim.study.results.summary import summarise
from xlsim.study.results.variables import Arrays
from xlsim.study.run.plan import BATCH_ENTRIES


class UserBatch(NamedTuple):
    """The `positions` [B, U, 3] and `clusters` [B, U] of the drops from `first_drop` on."""

    first_drop: int
    positions: np.ndarray
    clusters: Any

    def groups(self, scheme: Scheme) -> Any:
        """Return the groups that a scheme is given, if any."""
        return scheme.groups(self.clusters)


def user_batches(config: Scenario, trials: int, per_user: int = 0) -> Iterator[UserBatch]:
    """Yield the users of the first `trials` drops.

    Args:
        per_user: The entries that a user takes in a batch, if more than those of its channel.
    """
    positions, _ = generated(config, 1)
    entries = positions.shape[1] * max(config.geometry.num_elements, per_user)
    size = max(1, BATCH_ENTRIES // entries)
    for first_drop in range(0, trials, size):
        yield UserBatch(first_drop, *generated(config, min(size, trials - first_drop), first_drop))


def joined(outputs: list[dict[str, Any]], *names: str) -> Arrays:
    """Return some of a model's results for all drops, from those of each batch."""
    return {name: np.concatenate([xlsim.to_numpy(out[name]) for out in outputs]) for name in names}


def rate_columns(outputs: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a summary's columns for the results of a `Downlink` on each batch."""
    return summarise(joined(outputs, "sum_rate", "served", "flagged"))
