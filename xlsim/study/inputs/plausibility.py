"""Warn of a channel file that was probably misread."""

import math

import numpy as np

from xlsim.channel.agreement import contradiction
from xlsim.core.checks import warn
from xlsim.geometry.user_table import Deployment
from xlsim.study.inputs.channels import StoredChannel

_FEWEST_USERS = 8
_MOST_USERS = 200
_MOST_ENTRIES = 400_000
_FEWEST_DROPS = 8
_FAR_BELOW_FREE_SPACE_DB = 10
_STRONG_USERS = 95  # the percentile of users that is expected to have a line of sight


def warn_if_implausible(channels: StoredChannel, deployment: Deployment | None) -> None:
    """Hold a channel against its positions, if they are known, and its drops against each other."""
    count = max(_FEWEST_USERS, min(_MOST_USERS, _MOST_ENTRIES // channels.array.num_elements))
    users = np.flatnonzero(channels.survey.has_channel.any(axis=0))
    users = users[:: math.ceil(len(users) / count)]
    if deployment:
        _warn_of_contradiction(channels, deployment, users, count)
        if channels.given.gain_db is None:
            _warn_of_weak_channel(channels, deployment)
    if len(channels.survey.drops) >= _FEWEST_DROPS and channels.array.num_elements > 1:
        _warn_of_similar_drops(channels, users)


def _at_carrier(channels: StoredChannel, drop: int, users: np.ndarray) -> np.ndarray:
    """Return [U, M] on the middle subcarrier, which is taken for the carrier."""
    survey = channels.survey
    drop, middle = survey.drops[drop], survey.subcarriers[len(survey.subcarriers) // 2]
    h = channels.file.read(slice(drop, drop + 1), survey.users[users], slice(middle, middle + 1))
    return channels.in_our_form(h)[0, 0]


def _warn_of_contradiction(
    channels: StoredChannel, deployment: Deployment, users: np.ndarray, count: int
) -> None:
    """Compare `count` channels, of one drop or several, with the waves from their places."""
    drops = np.arange(min(math.ceil(count / len(users)), len(channels.survey.drops)))
    h = np.concatenate([_at_carrier(channels, int(drop), users) for drop in drops])[:count]
    positions = deployment.take(drops, users[None]).positions.reshape(-1, 3)[:count]
    order, interleaved = channels.given.antenna_order, channels.given.interleaved
    if cause := contradiction(h, positions, channels.array, order, interleaved):
        warn(f"{channels.path} seems to contradict users.file: {cause}")


def _warn_of_weak_channel(channels: StoredChannel, deployment: Deployment) -> None:
    """Blocked users are weak, but if all of them are, the file was probably scaled."""
    array, survey = channels.array, channels.survey
    distance = np.linalg.norm(deployment.positions - array.position, axis=-1)
    free_space = (array.wavelength / (4 * np.pi * distance)) ** 2  # Friis: (λ / 4πd)^2
    ratios = (survey.gains / free_space)[survey.has_channel]
    loss_db = -10 * math.log10(np.percentile(ratios, _STRONG_USERS))
    if loss_db > _FAR_BELOW_FREE_SPACE_DB:
        warn(
            f"{channels.path}: even the strong users are {loss_db:.0f} dB below free space. If the "
            "file is scaled, undo that with channel.gain_db: DeepMIMO divides the power by its "
            "number of subcarriers, 27.09 dB for 512. If all users are blocked, give gain_db: 0"
        )


def _warn_of_similar_drops(channels: StoredChannel, users: np.ndarray) -> None:
    """Independent drops differ alike, whether they are neighbours or far apart in the file."""
    first = _at_carrier(channels, 0, users)
    near = _unlikeness(first, _at_carrier(channels, 1, users))
    far = _unlikeness(first, _at_carrier(channels, len(channels.survey.drops) // 2, users))
    is_more_than_rounding = far > 1e-5
    if near < min(0.1, far / 8) and is_more_than_rounding:
        warn(
            f"{channels.path}: neighbouring drops are nearly the same channel, so confidence "
            "limits will be too narrow; if that axis counts frequencies, call it subcarrier"
        )


def _unlikeness(first: np.ndarray, second: np.ndarray) -> float:
    """The median over users of `1 - |a^H b|^2 / (|a|^2 |b|^2)`, for two channels [U, M]."""
    first, second = first.astype(complex), second.astype(complex)
    powers = np.sum(abs(first) ** 2, -1) * np.sum(abs(second) ** 2, -1)
    shared = abs(np.sum(first * second.conj(), -1)) ** 2
    return float(np.median(1 - shared[powers > 0] / powers[powers > 0])) if powers.any() else 1.0
