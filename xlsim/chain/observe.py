"""The first step of the chain: what a base station believes of its channels."""

from collections.abc import Sequence
from typing import Any

from xlsim.core.randomness import Key
from xlsim.estimation.attachment import Attachment
from xlsim.estimation.base import Estimate, Estimator, Report, adopted


def observe(
    estimators: Sequence[Any],
    belief: Report,
    key: Any,
    array: Any,
    noise_power: Any,
    attachment: Attachment | None = None,
) -> Report:
    """Hand each estimator what the one before it believes.

    Args:
        estimators: In the order in which they work.
        belief: What the first one starts from, such as ``exact(h, positions)``.
        key: A ``Key``, the number of the first drop, or None for the next drops.
        array: The base station's.
        noise_power: One value, or [B].
        attachment: In a network, the cell of each user.
    """
    for estimator in estimators:
        if type(estimator).call is Estimator.call:
            belief = estimator.report(belief, None, key, array, noise_power, attachment=attachment)
        else:  # a plain Keras layer, which knows only numbers of drops
            first_drop = key.packed() if isinstance(key, Key) else key
            estimate = estimator(belief.h, belief.positions, first_drop=first_drop)
            belief = adopted("estimate.h", Estimate(*estimate), belief)
    return belief
