"""The drops of one point of a study: those that its files hold, or else generated ones."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import xlsim
from xlsim.channel.agreement import contradiction
from xlsim.core.checks import doubt
from xlsim.core.digests import file_digest
from xlsim.core.units import LOSSLESS_GAIN, PAPER_NOISE_POWER
from xlsim.study.config.schema import PAPER_TRIALS, UNIT_FREE, Scenario, Study
from xlsim.study.inputs.channels import StoredChannel
from xlsim.study.inputs.positions import Deployment, read_positions

_COMPARED_USERS, _COMPARED_ENTRIES = 200, 400_000  # of a channel file, against its positions


@dataclass(frozen=True)
class Drops:
    """Positions `[B, U, 3]`, groups `[B, U]` and channels `[B, U, M]`, as far as they are known."""

    positions: np.ndarray | None = None
    groups: np.ndarray | None = None
    h: np.ndarray | None = None

    def take(self, index: np.ndarray) -> "Drops":
        """Return some of the drops."""
        return Drops(*(None if x is None else x[index] for x in vars(self).values()))


def generated(config: Scenario, count: int, first_drop: int = 0) -> tuple[np.ndarray, Any]:
    """Return positions `[count, U, 3]` and clusters `[count, U]`, which a file may not have."""
    if deployment := Files().deployment(config):
        return deployment.take(first_drop, first_drop + count)
    positions, clusters = config.users.build()(count, first_drop=first_drop)
    return xlsim.to_numpy(positions), xlsim.to_numpy(clusters)


def digests(point: Study) -> list[str]:
    """Return the digests of a point's files, as they are now."""
    return [file_digest(x.get("file")) for x in (point.users, point.channel) if x.name == "file"]


class Files:
    """The files of one run. Each is parsed and checked once; of channels only one is kept."""

    def __init__(self) -> None:
        self._positions = functools.cache(read_positions)
        self._channels = functools.lru_cache(maxsize=1)(StoredChannel)
        self._facts: dict[Any, tuple[int, int, float]] = {}

    def deployment(self, point: Scenario) -> Deployment | None:
        users = point.users
        return (
            self._positions(users.get("file"), users.get("decimal"))
            if users.name == "file"
            else None
        )

    def channels(self, point: Study) -> StoredChannel | None:
        return self._channels(*_layout(point)) if point.channel.name == "file" else None

    def read(self, point: Study, drops: range) -> Drops:
        """Return what a point's files hold of some drops. After its last a file starts again."""
        deployment, channels, start = self.deployment(point), self.channels(point), drops.start
        positions, groups = deployment.take(start, drops.stop) if deployment else (None, None)
        parts = []
        while channels and start < drops.stop:
            first = start % channels.num_drops
            parts.append(channels.read(first, first + drops.stop - start))
            start += len(parts[-1])
        return Drops(positions, groups, np.concatenate(parts) if parts else None)

    def measure(self, point: Study) -> tuple[int, int]:
        """Return a point's numbers of drops and of users.

        Raises:
            ValueError: A file is wrong, or does not fit the other file or the schemes.
        """
        deployment, path = self.deployment(point), point.channel.get("file")
        if point.channel.name == "file":
            if (key := (_layout(point), id(deployment))) not in self._facts:
                self._facts[key] = _examine(self._channels(*key[0]), deployment)
            drops, users, gain = self._facts[key]
            if gain < LOSSLESS_GAIN and point.noise == PAPER_NOISE_POWER:
                doubt(f"{path} has a mean gain of {10 * math.log10(gain):.0f} dB, but {UNIT_FREE}")
        elif deployment:
            (drops, users), path = deployment.positions.shape[:2], point.users.get("file")
        else:
            return point.trials, point.users.get("num_users")
        for name, scheme in point.schemes.items():
            if scheme.grouping == "clusters" and (deployment is None or deployment.groups is None):
                where = point.document.locate(("schemes", name, "grouping"))
                raise ValueError(
                    f"{where}: schemes.{name}.grouping: clusters needs a group column in "
                    "users.file; add one, or use greedy or adaptive"
                )
        return _trials(point, drops, path), users


def _layout(point: Study) -> tuple[Any, ...]:
    given = point.channel.build()
    return (
        given.file,
        point.geometry,
        tuple(given.axes),
        given.antenna_order,
        given.variable,
        given.conjugate,
    )


def _examine(channels: StoredChannel, deployment: Deployment | None) -> tuple[int, int, float]:
    """Return a file's drops, users and mean gain, after holding it against its positions."""
    drops, users, array = channels.num_drops, channels.num_users, channels.array
    if channels.mean_gain == 0:
        raise ValueError(f"{channels.path}: the channel is zero everywhere")
    if deployment:
        if (shape := deployment.positions.shape[:2]) not in ((drops, users), (1, users)):
            raise ValueError(
                f"users.file has {shape[0]} drops of {shape[1]} users, but {channels.path} has "
                f"{drops} of {users}"
            )
        count = max(8, min(_COMPARED_USERS, _COMPARED_ENTRIES // array.num_elements))
        h = channels.read(0, math.ceil(count / users))
        positions = deployment.take(0, len(h))[0].reshape(-1, 3)[:count]
        h = h.reshape(-1, array.num_elements)[:count]
        if cause := contradiction(h, positions, array, channels.antenna_order):
            doubt(f"{channels.path} seems to contradict users.file: {cause}")
    return drops, users, channels.mean_gain


def _trials(point: Study, drops: int, path: Path) -> int:
    """Repeat a file only if something is drawn anew; copies would fake a narrow confidence band."""
    if not point.given("trials"):
        return drops * math.ceil(PAPER_TRIALS / drops) if point.is_random else drops
    if point.trials < drops:
        doubt(
            f"trials is {point.trials}, so only that many of the {drops} drops in {path} are used"
        )
    elif point.trials > drops and not point.is_random:
        doubt(f"nothing is random, so trials is the {drops} of {path}, not {point.trials}")
        return drops
    return point.trials
