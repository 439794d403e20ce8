"""The drops of a figure that is no study, in batches that fit a processor's cache."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xlsim.study.config.schema import Scenario
from xlsim.study.config.scheme import Scheme
from xlsim.study.inputs.drops import generated
from xlsim.study.results import statistics
from xlsim.study.run.plan import BATCH_ENTRIES


class UserBatch(NamedTuple):
    """The `positions` [B, U, 3] and `clusters` [B, U] of the drops from `first_drop` on."""

    first_drop: int
    positions: np.ndarray
    clusters: Any

    def groups(self, scheme: Scheme) -> Any:
        """Return the groups that a scheme is given, if any."""
        return self.clusters if scheme.grouping == "clusters" else None


def user_batches(config: Scenario, trials: int) -> Iterator[UserBatch]:
    """Yield the users of the first `trials` drops."""
    positions, _ = generated(config, 1)
    size = max(1, BATCH_ENTRIES // (positions.shape[1] * config.geometry.num_elements))
    for first_drop in range(0, trials, size):
        yield UserBatch(first_drop, *generated(config, min(size, trials - first_drop), first_drop))


def rate_columns(outputs: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a summary's columns for the results of a `Downlink` on each batch."""
    from xlsim.core.ops import to_numpy

    rates = np.concatenate([to_numpy(out["sum_rate"]) for out in outputs])
    flagged = np.concatenate([to_numpy(out["flagged"]) for out in outputs])
    return {
        **statistics.columns({"mean_sum_rate": statistics.mean_sum(rates, flagged.shape[1])}),
        "flagged_users": int(flagged.sum()),
        "trials": len(rates),
    }
