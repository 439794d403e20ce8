"""The drops of one point of a study: those that its files hold, or else generated ones."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import xlsim
from xlsim.core.checks import warn
from xlsim.core.units import LOSSLESS_GAIN, PAPER_NOISE_POWER
from xlsim.geometry.siting import in_network
from xlsim.io.digests import file_digest
from xlsim.study.config.schema import PAPER_TRIALS, UNIT_FREE, Scenario, Study
from xlsim.study.inputs.channels import StoredChannel, Survey
from xlsim.study.inputs.plausibility import examine
from xlsim.study.inputs.positions import Deployment, PositionTable

DRY_RUN_BYTES = 256e6  # of a larger channel file, a dry run reads only the shape


class Sizes(NamedTuple):
    """What a point simulates."""

    trials: int
    num_users: int
    num_subcarriers: int = 1


@dataclass(frozen=True)
class Drops:
    """Positions `[B, U, 3]`, groups `[B, U]` and channels `[B, subcarriers, U, M]`, if known."""

    positions: np.ndarray | None = None
    groups: np.ndarray | None = None
    h: np.ndarray | None = None

    def take(self, index: np.ndarray) -> "Drops":
        """Return some of the drops."""
        return Drops(*(None if x is None else x[index] for x in vars(self).values()))


def generated(config: Scenario, count: int, first_drop: int = 0) -> tuple[np.ndarray, Any]:
    """Return positions `[count, U, 3]` and clusters `[count, U]`, which a file may not have."""
    if config.users.name == "file":
        found = Files().read(config, range(first_drop, first_drop + count))
        return np.asarray(found.positions), found.groups
    positions, clusters = config.users.build()(count, first_drop=first_drop)
    return xlsim.to_numpy(positions), xlsim.to_numpy(clusters)


def digests(point: Study) -> list[str]:
    """Return the digests of a point's files, as they are now."""
    return [file_digest(x.get("file")) for x in (point.users, point.channel) if x.name == "file"]


def draw_users(pool: np.ndarray, count: int, seed: int, drop: int) -> np.ndarray:
    """Return `count` different entries of a pool, in its order, by Floyd's method.

    It takes the generator's raw bits, since NumPy keeps only those the same in every release.
    """
    chosen = set[int]()
    for last, bits in enumerate(np.random.PCG64([seed, drop]).random_raw(count), len(pool) - count):
        place = int(bits) % (last + 1)
        chosen.add(last if place in chosen else place)
    return pool[sorted(chosen)]


class Files:
    """The files of one run. Each is parsed and checked once; of channels only one is kept open.

    Attributes:
        skimmed: Whether a dry run has left a large file unread.
    """

    def __init__(self, dry_run: bool = False) -> None:
        self._dry_run, self.skimmed = dry_run, False
        self._tables: dict[str, PositionTable] = {}
        self._deployments: dict[Any, Deployment] = {}
        self._open: dict[Any, StoredChannel] = {}
        self._facts: dict[Any, tuple[Sizes, Survey | None]] = {}

    def deployment(self, point: Scenario) -> Deployment | None:
        if point.users.name != "file":
            return None
        given = point.users.build()
        if (key := (repr(given), point.geometry)) not in self._deployments:
            if key[0] not in self._tables:
                self._tables[key[0]] = PositionTable(given)
            with in_network(bool(getattr(point, "sites", None))):
                self._deployments[key] = self._tables[key[0]].around(point.geometry)
        return self._deployments[key]

    def channels(self, point: Scenario) -> StoredChannel | None:
        if point.channel.name != "file":
            return None
        given = point.channel.build()
        if (key := (repr(given), point.geometry)) not in self._open:
            self._open = {key: StoredChannel(given, point.geometry)}
        return self._open[key]

    def read(self, point: Scenario, drops: range) -> Drops:
        """Return what a point's files hold of some drops. After its last a file starts again."""
        deployment, channels = self.deployment(point), self.channels(point)
        if not (deployment or channels):
            return Drops()
        held, survey = self._contents(point)
        numbers, users = np.array(drops), np.arange(held.num_users)[None]
        if point.users_per_drop:
            _check_pool(point, held, survey)
            pools = {
                drop: np.flatnonzero(survey.is_lit[drop]) if survey else users[0]
                for drop in set(numbers % held.trials)
            }
            count, seed = point.users_per_drop, point.seed
            users = np.array([draw_users(pools[x % held.trials], count, seed, x) for x in drops])
        positions, groups = deployment.take(numbers, users) if deployment else (None, None)
        return Drops(positions, groups, channels.take(numbers, users) if channels else None)

    def measure(self, point: Study) -> Sizes:
        """Return a point's numbers of drops, of users and of subcarriers.

        Raises:
            ValueError: A file is wrong, or does not fit the other file or the schemes.
        """
        if "file" not in (point.users.name, point.channel.name):
            return Sizes(point.trials, point.users.get("num_users"))
        deployment, (held, survey), path = (
            self.deployment(point),
            self._contents(point),
            _path(point),
        )
        if survey and survey.mean_gain < LOSSLESS_GAIN and point.noise == PAPER_NOISE_POWER:
            level = 10 * math.log10(survey.mean_gain)
            warn(f"{path} has a mean gain of {level:.0f} dB, but {UNIT_FREE}")
        for name, scheme in point.schemes.items():
            if scheme.grouping == "clusters" and (deployment is None or deployment.groups is None):
                where = point.document.locate(("schemes", name, "grouping"))
                raise ValueError(
                    f"{where}: schemes.{name}.grouping: clusters needs a group column in "
                    "users.file; add one, or use greedy or adaptive"
                )
        users = point.users_per_drop or held.num_users
        if point.users_per_drop:
            _check_pool(point, held, survey)
            if survey and (dark := np.sum(~survey.is_lit)):
                share = f"{dark:,} of its {survey.is_lit.size:,} receivers"
                warn(f"{path}: {share} have no channel, and are never drawn")
        elif users > len(point.arrays) * point.geometry.num_elements and not all(
            x.selector for x in point.schemes.values()
        ):
            warn(
                f"all {users:,} users of {path} are served at once, by "
                f"{point.geometry.num_elements:,} elements; for a pool, give users_per_drop"
            )
        trials = _trials(point, held.trials, point.is_random or users < held.num_users)
        return Sizes(trials, users, held.num_subcarriers)

    def _contents(self, point: Scenario) -> tuple[Sizes, Survey | None]:
        """Return what a point's files hold, after checking them against each other."""
        deployment = self.deployment(point)
        if point.channel.name != "file":
            assert deployment
            return Sizes(*deployment.positions.shape[:2]), None
        if (key := (repr(point.channel.build()), point.geometry, id(deployment))) in self._facts:
            return self._facts[key]
        channels = self.channels(point)
        assert channels
        held = Sizes(channels.num_drops, channels.num_users, channels.num_subcarriers)
        shape = deployment.positions.shape[:2] if deployment else held[:2]
        if shape not in (held[:2], (1, held.num_users)):
            raise ValueError(
                f"users.file has {shape[0]} drops of {shape[1]} users, but {channels.path} has "
                f"{held.trials} of {held.num_users}"
            )
        if self._dry_run and 8 * channels.num_entries > DRY_RUN_BYTES:
            self._facts[key], self.skimmed = (held, None), True
        else:
            self._facts[key] = held, channels.survey
            examine(channels, deployment)
        return self._facts[key]


def _path(point: Scenario) -> Path:
    return (point.channel if point.channel.name == "file" else point.users).get("file")


def _check_pool(point: Scenario, held: Sizes, survey: Survey | None) -> None:
    fewest = int(survey.is_lit.sum(axis=1).min()) if survey else held.num_users
    if (point.users_per_drop or 0) > fewest:
        raise ValueError(
            f"{point.document.locate(('users_per_drop',))}: users_per_drop is "
            f"{point.users_per_drop}, but a drop of {_path(point)} has only {fewest} "
            f"receivers{' with a channel' * (fewest < held.num_users)}"
        )


def _trials(point: Study, drops: int, is_random: bool) -> int:
    """Repeat a file only if something is drawn anew; copies would fake a narrow confidence band."""
    if not point.given("trials"):
        return drops * math.ceil(PAPER_TRIALS / drops) if is_random else drops
    if point.trials < drops:
        used = f"only that many of the {drops} drops in {_path(point)} are used"
        warn(f"trials is {point.trials}, so {used}")
    elif point.trials > drops and not is_random:
        warn(f"nothing is random, so trials is the {drops} of {_path(point)}, not {point.trials}")
        return drops
    return point.trials
