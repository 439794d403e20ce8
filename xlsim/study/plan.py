"""Size a study before it runs: batches, chunks, memory, disk and time, and the limits on them."""

import functools
import itertools
import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import dask.system
import psutil

from xlsim.study import simulate, sources, sweep
from xlsim.study.config import Study
from xlsim.study.execution import Execution
from xlsim.study.inputs.text import format_bytes, warn

MAX_SINRS = 250_000_000  # drops x users of one point: a median needs them all in memory at once

_BASE_BYTES = 1e9  # the back end and its compiler
_STAGE_BYTES = 3e7  # the code of one compiled channel or scheme
_MANY_STAGES = 200
_BATCH_ENTRIES = 2_000_000  # of h; larger batches leave a CPU's cache and gain nothing
_THREAD_BYTES = 1e9  # schemes run side by side while their batches stay below this
_CHUNK_DROPS = 200
_CHUNK_BATCHES = 8
_SHOWN_POINTS = 30

# Rough costs on two cores, for --dry-run alone.
_START_SECONDS = 5.0
_COMPILE_SECONDS = 2.5
_ENTRY_SECONDS = 6e-9
_PRODUCT_SECONDS = 1e-10
_DROP_SECONDS = 1e-4
_PULP_SECONDS = 0.01


@dataclass(frozen=True)
class Point:
    """One point of a sweep and its sizes."""

    index: int
    labels: dict[str, sweep.Label]
    config: Study
    trials: int
    num_users: int
    batch_size: int
    threads: int
    inputs: list[str]  # the digests of its files

    @property
    def chunk_size(self) -> int:
        """The number of drops that are stored together."""
        return self.batch_size * min(max(_CHUNK_DROPS // self.batch_size, 1), _CHUNK_BATCHES)

    @property
    def memory(self) -> float:
        """An upper estimate of the bytes that a process needs."""
        return _BASE_BYTES + self.threads * self.batch_size * _bytes_per_drop(
            self.config, self.num_users
        )

    @property
    def stored_bytes(self) -> float:
        """The size of one drop's results."""
        real = 4 if self.config.precision == "single" else 8
        per_user = (8 if self.config.throughput else 5) * real + 5
        return self.num_users * (24 + len(self.config.schemes) * per_user)

    @property
    def seconds(self) -> float:
        """The rough time for one drop."""
        config, users = self.config, self.num_users
        paths = 1 + (config.channel.scatterers.num_scatterers if config.channel.scatterers else 0)
        per_entry = _ENTRY_SECONDS * paths + len(config.schemes) * (
            _ENTRY_SECONDS + _PRODUCT_SECONDS * users
        )
        solves = sum(scheme.solver == "pulp" for scheme in config.schemes.values())
        seconds = per_entry * users * config.array.num_elements + _PULP_SECONDS * solves
        return _DROP_SECONDS + seconds * (1 if config.precision == "single" else 2)

    def __str__(self) -> str:
        return ", ".join(f"{key} = {label}" for key, label in self.labels.items())


@dataclass(frozen=True)
class Plan:
    """A study's sweep, and its points."""

    sweep: sweep.Sweep
    points: list[Point]

    def describe(self, missing: list[int], workers: int | None) -> Iterator[str]:
        """Yield the lines of --dry-run, given how many drops each point still lacks."""
        first = self.points[0]
        yield f"{len(self.points):,} point(s) x {len(first.config.schemes)} scheme(s)"
        for point in self.points[:_SHOWN_POINTS]:
            yield (
                f"  {f'{point}: ' if point.labels else ''}{point.trials:,} drops of "
                f"{point.num_users} users on {point.config.array.num_elements:,} elements, "
                f"in batches of {point.batch_size}"
            )
        if len(self.points) > _SHOWN_POINTS:
            yield f"  and {len(self.points) - _SHOWN_POINTS:,} more"
        yield f"to run: {sum(missing):,} of {sum(p.trials for p in self.points):,} drops"
        memory = max(point.memory for point in self.points) + _STAGE_BYTES * self.num_stages
        yield f"memory: about {format_bytes(memory)}" + (" for each worker" if workers else "")
        yield f"disk:   about {format_bytes(self.disk(missing))}"
        yield f"time:   roughly {_duration(self._seconds(missing))} on two cores"

    def disk(self, missing: list[int]) -> float:
        """Return the bytes that the missing drops will take."""
        return sum(n * point.stored_bytes for n, point in zip(missing, self.points, strict=True))

    def check_disk(self, missing: list[int], folder: Path) -> None:
        """Raise ValueError if the missing drops do not fit where the folder is."""
        place = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        needed, free = self.disk(missing), shutil.disk_usage(place).free
        if needed > free:
            raise ValueError(
                f"the results need about {format_bytes(needed)}, and {place} has "
                f"{format_bytes(free)} free; make room, or lower the trials"
            )

    @functools.cached_property
    def num_stages(self) -> int:
        """How many channels and schemes have to be compiled."""
        return len(
            {
                (point.num_users, stage)
                for point in self.points
                for stage in (
                    simulate.channel_key(point.config),
                    *(simulate.scheme_key(point.config, s) for s in point.config.schemes.values()),
                )
            }
        )

    def _seconds(self, missing: list[int]) -> float:
        running = sum(n * point.seconds for n, point in zip(missing, self.points, strict=True))
        return _START_SECONDS + (_COMPILE_SECONDS * self.num_stages + running if running else 0)


def make_plan(study: Study, execution: Execution) -> Plan:
    """Check every point of a study and its files, and size it.

    Raises:
        ValueError: A point or file is wrong, or a limit is passed; the message has the estimate.
    """
    expanded = sweep.expand(study)
    grid = itertools.product(*expanded.axes.values())
    points = []
    for index, (labels, config) in enumerate(zip(grid, expanded.points, strict=True)):
        trials, num_users = sources.measure(config)
        if trials * num_users > MAX_SINRS:
            raise ValueError(
                f"{trials:,} trials of {num_users:,} users are {trials * num_users:,} SINRs "
                f"a point; the limit is {MAX_SINRS:,}"
            )
        sizes = _batch_and_threads(config, num_users, trials, execution)
        named = dict(zip(expanded.axes, labels, strict=True))
        points.append(
            Point(index, named, config, trials, num_users, *sizes, sources.digests(config))
        )
    plan = Plan(expanded, points)
    if plan.num_stages > _MANY_STAGES:
        warn(
            f"on TensorFlow this sweep compiles {plan.num_stages:,} stages, which take seconds "
            f"each and about {format_bytes(_STAGE_BYTES * plan.num_stages)} in all; "
            "PyTorch compiles none"
        )
    return plan


def _bytes_per_drop(config: Study, num_users: int) -> float:
    """Count the complex arrays the size of h, and of the Gram matrix, that may be alive at once."""
    copies = 10 + (0 if config.estimate.is_exact else 6)
    if config.channel.scatterers:
        copies += 2 * config.channel.scatterers.num_scatterers
    if config.channel.file:
        copies += 4 * _CHUNK_BATCHES
    entries = copies * num_users * config.array.num_elements + 40 * num_users**2
    return entries * (8 if config.precision == "single" else 16)


def _batch_and_threads(
    config: Study, num_users: int, trials: int, execution: Execution
) -> tuple[int, int]:
    """Return the drops in a batch, and how many schemes may work on it at once."""
    if execution.memory:
        budget, source = execution.memory, "--memory allows"
    elif execution.scheduler:
        budget, source = 64e9, "without --memory the limit for a cluster's worker is"
    else:
        budget = psutil.virtual_memory().total / (execution.workers or 1)
        source = (
            "each worker's share of this machine is" if execution.workers else "this machine has"
        )
    per_drop = _bytes_per_drop(config, num_users)
    fitting = math.floor((budget - _BASE_BYTES) / per_drop)
    least = min(execution.batch_size or 1, trials)
    if fitting < least:
        raise ValueError(
            f"{least} drop(s) of {num_users:,} users on {config.array.num_elements:,} elements "
            f"need about {format_bytes(_BASE_BYTES + least * per_drop)} of memory, "
            f"and {source} {format_bytes(budget)}"
        )
    efficient = math.ceil(_BATCH_ENTRIES / (num_users * config.array.num_elements))
    batch_size = least if execution.batch_size else min(fitting, efficient, _CHUNK_DROPS, trials)
    cores = 1 if execution.workers or execution.scheduler else dask.system.CPU_COUNT
    spare = min(fitting, int(_THREAD_BYTES / per_drop)) // batch_size
    return batch_size, max(1, min(cores, spare, len(config.schemes)))


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
