"""The drops that one point of a study takes from the user's files."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import xlsim
from xlsim.core.units import LOSSLESS_GAIN, PAPER_NOISE_POWER
from xlsim.study.config import PAPER_TRIALS, Study
from xlsim.study.inputs.channels import ChannelFile
from xlsim.study.inputs.positions import Deployment, read_positions
from xlsim.study.inputs.text import digest, warn
from xlsim.study.sections import Array


@dataclass(frozen=True)
class Drops:
    """Positions `[B, U, 3]`, groups `[B, U]` and channels `[B, U, M]`, as far as they are known."""

    positions: np.ndarray | None = None
    groups: np.ndarray | None = None
    h: np.ndarray | None = None

    def take(self, index: np.ndarray) -> "Drops":
        """Return some of the drops."""
        return Drops(*(None if x is None else x[index] for x in vars(self).values()))


def read(point: Study, start: int, stop: int) -> Drops:
    """Return what a point's files hold of some drops. After its last drop a file starts again."""
    deployment, channels = _deployment(point), _channels(point)
    positions, groups = deployment.take(start, stop) if deployment else (None, None)
    if channels is None:
        return Drops(positions, groups)
    parts = []
    while start < stop:
        first = start % channels.num_drops
        parts.append(channels.read(first, first + stop - start))
        start += len(parts[-1])
    return Drops(positions, groups, np.concatenate(parts))


def digests(point: Study) -> list[str]:
    """Return the digests of a point's files, as they are now."""
    return [digest(path) for path in (point.users.file, point.channel.file) if path]


def measure(point: Study) -> tuple[int, int]:
    """Return a point's numbers of drops and of users.

    Raises:
        ValueError: A file is wrong, or does not fit the other file or the schemes.
    """
    deployment, channels = _deployment(point), _channels(point)
    if deployment or channels:
        _check_groupings(point, deployment)
    if channels:
        _check_noise(point, channels)
        drops, users = channels.num_drops, channels.num_users
        if deployment and deployment.positions.shape[:2] not in ((drops, users), (1, users)):
            raise ValueError(
                f"{point.users.file} has {len(deployment.positions)} drops of "
                f"{deployment.positions.shape[1]} users, but {channels.path} has {drops} of {users}"
            )
    elif deployment:
        drops, users = deployment.positions.shape[:2]
    else:
        return point.trials, point.users.num_users
    return _trials(point, drops), users


def _trials(point: Study, drops: int) -> int:
    """Repeat a file only if something is drawn anew; copies would fake a narrow confidence band."""
    if not point.given("trials"):
        return drops * math.ceil(PAPER_TRIALS / drops) if point.is_random else drops
    name = point.channel.file or point.users.file
    if point.trials < drops:
        warn(f"trials is {point.trials}, so only that many of the {drops} drops in {name} are used")
    elif point.trials > drops and not point.is_random:
        warn(f"nothing is random, so trials is the {drops} of {name}, not {point.trials}")
        return drops
    return point.trials


def _check_groupings(point: Study, deployment: Deployment | None) -> None:
    for name, scheme in point.schemes.items():
        if scheme.grouping == "clusters" and (deployment is None or deployment.groups is None):
            raise ValueError(
                f"{point.document.locate(('schemes', name, 'grouping'))}: schemes.{name}.grouping: "
                "clusters needs a group column in users.file; add one, or use greedy or adaptive"
            )


def _check_noise(point: Study, channels: ChannelFile) -> None:
    if channels.mean_gain == 0:
        raise ValueError(f"{channels.path}: the channel is zero everywhere")
    if channels.mean_gain < LOSSLESS_GAIN and point.noise == PAPER_NOISE_POWER:
        warn(
            f"{channels.path} has a mean gain of {10 * math.log10(channels.mean_gain):.0f} dB, but "
            f"the paper's noise power, {PAPER_NOISE_POWER}, belongs to a channel without path "
            "loss; give noise_power (such as -94 dBm), or bandwidth and noise_figure_db"
        )


def _deployment(point: Study) -> Deployment | None:
    path = point.users.file
    return _read_positions(path, digest(path), point.users.decimal) if path else None


def _channels(point: Study) -> ChannelFile | None:
    settings = point.channel
    if settings.file is None:
        return None
    layout = (tuple(settings.axes or ()), settings.antenna_order, settings.variable)
    return _open_channels(
        settings.file, digest(settings.file), point.array, *layout, settings.conjugate
    )


@functools.lru_cache(maxsize=4)
def _read_positions(path: Path, _content: str, decimal: str | None) -> Deployment:
    return read_positions(path, decimal)


@functools.lru_cache(maxsize=1)
def _open_channels(path: Path, _content: str, array: Array, *layout: Any) -> ChannelFile:
    return ChannelFile(path, xlsim.URA(**dict(array)), *layout)
