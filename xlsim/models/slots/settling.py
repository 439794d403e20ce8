"""Say when a run is too short for its results to have settled.

A run starts with equal weights, empty queues and an outer loop at rest. What is left of that
transient after the warm-up biases the results by about its share of the counted slots. The messages
depend on the settings alone, so that each shows once however many drops are run.
"""

import numpy as np

from xlsim.core import checks
from xlsim.models.slots.settings import Slots

_RATE_BIAS = 0.1  # of the weakest users; that of the sum rate is less than half of it
_DELAY_BIAS = 0.05
_BLER_BIAS = 0.05
_FEWEST_TURNS = 10
_FEWEST_FILES = 3  # on average; 5% of the users then get none


def check_fairness(slots: Slots, transient: float, time_constant: float) -> None:
    """For proportional fairness, which needs so many slots to forget how it started."""
    if transient - slots.warm_up > _RATE_BIAS * slots.num_slots:
        warm_up = max(round(5 * time_constant), 2 * slots.warm_up)
        checks.warn(
            f"{_too_short(slots)} for proportional fairness to settle, so strong users get too "
            f"much and weak ones too little; try warm_up={warm_up}, or a lower memory"
        )


def check_turns(slots: Slots, fewest_turns: float) -> None:
    """For users who share the slots, so that one turn more or less should not matter."""
    if fewest_turns < _FEWEST_TURNS:
        checks.warn(
            f"{_too_short(slots)} for the users' rates to settle: some have been served fewer than "
            f"{_FEWEST_TURNS} times, so one turn more or less shows; run more slots"
        )


def check_files(slots: Slots, files_per_user: float) -> None:
    """For users who are offered so many files on average, in the slots that count."""
    if files_per_user < _FEWEST_FILES:
        checks.warn(
            f"{_too_short(slots)} for this load: a user is offered {files_per_user:.2g} files on "
            "average, so the rates of those who get one are too high; run until each is offered "
            f"{_FEWEST_FILES}, or go by user_throughput and file_delay"
        )


def check_queues(slots: Slots, delay: float, transient: float) -> None:
    """For files that take ``delay`` slots, in queues that need ``transient`` slots to fill."""
    left_of_transient = transient * np.exp(-slots.warm_up / transient)
    if max(delay, left_of_transient) > _DELAY_BIAS * slots.num_slots:
        checks.warn(
            f"{_too_short(slots)} for the queues to settle, so file delays are too low and "
            f"throughputs too high; run for at least {1 / _DELAY_BIAS:.0f} times a file's delay, "
            "after a warm-up. If this stays, some users are offered more than they can receive."
        )


def check_outer_loop(slots: Slots, extra_bler: float) -> None:
    """For an outer loop whose start has raised the share of lost blocks by ``extra_bler``."""
    if extra_bler > _BLER_BIAS:
        checks.warn(
            f"{_too_short(slots)} for the outer loop to settle, so more blocks are lost than its "
            "target; add a warm-up in which each user gets some 30 blocks"
        )


def _too_short(slots: Slots) -> str:
    return f"{slots.num_slots} slots after a warm_up of {slots.warm_up} are too few"
