"""Warn of a channel file that was probably misread."""

import math

import numpy as np

from xlsim.channel.agreement import contradiction
from xlsim.core.checks import warn
from xlsim.study.inputs.channels import StoredChannel
from xlsim.study.inputs.positions import Deployment

_COMPARED_USERS, _COMPARED_ENTRIES = 200, 400_000
_FEWEST_DROPS = 8


def examine(channels: StoredChannel, deployment: Deployment | None) -> None:
    """Look at some users on the middle subcarrier, which is taken for the carrier."""
    array, is_lit, given = channels.array, channels.survey.is_lit, channels.given
    middle = slice(channels.num_subcarriers // 2, channels.num_subcarriers // 2 + 1)
    count = max(8, min(_COMPARED_USERS, _COMPARED_ENTRIES // array.num_elements))
    users = np.flatnonzero(is_lit.any(axis=0))
    users = users[:: math.ceil(len(users) / count)]
    if deployment:
        h = channels.read(slice(math.ceil(count / len(users))), users, middle)
        positions = deployment.take(np.arange(len(h)), users[None])[0].reshape(-1, 3)[:count]
        h = h.reshape(-1, array.num_elements)[:count]
        if cause := contradiction(h, positions, array, given.antenna_order, given.interleaved):
            warn(f"{channels.path} seems to contradict users.file: {cause}")
    if channels.num_drops >= _FEWEST_DROPS and array.num_elements > 1:
        drops = 0, 1, channels.num_drops // 2
        first, *others = (channels.read(slice(x, x + 1), users, middle)[0, 0] for x in drops)
        near, far = (_unlikeness(first, other) for other in others)
        if near < min(0.1, far / 8) and far > 1e-5:
            warn(
                f"{channels.path}: neighbouring drops are nearly the same channel, so confidence "
                "limits will be too narrow; if that axis counts frequencies, call it subcarrier"
            )


def _unlikeness(first: np.ndarray, second: np.ndarray) -> float:
    """The median share of a user's power [U, M] that is new in the second channel."""
    first, second = first.astype(complex), second.astype(complex)
    powers = np.sum(abs(first) ** 2, -1) * np.sum(abs(second) ** 2, -1)
    shared = abs(np.sum(first * second.conj(), -1)) ** 2
    return float(np.median(1 - shared[powers > 0] / powers[powers > 0])) if powers.any() else 1.0
