"""Size a study before it runs: batches, chunks, memory, disk and time, and the limits on them."""

import copy
import itertools
import math
import shutil
import uuid
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.system
import psutil

from xlsim.core.checks import warn
from xlsim.io.text import format_bytes
from xlsim.io.yaml_file import Document
from xlsim.study.catalogue import Spec
from xlsim.study.config import sweep
from xlsim.study.config.schema import Scenario, Study
from xlsim.study.inputs import drops
from xlsim.study.run.chunks import Chunk, channel_parts

BATCH_ENTRIES = 2_000_000  # of h; larger batches leave a CPU's cache and gain nothing
MAX_SINRS = 250_000_000  # drops x users of one point: a median needs them all in memory at once

_BASE_BYTES = 1e9  # the back end and its compiler
_STAGE_BYTES = 3e7  # the code of one compiled channel or scheme
_MANY_STAGES = 200
# Compiling takes as long as it saves on about so many batches: of one stage with XLA, and of all
# stages on PyTorch, where they share their kernels.
WORTH_COMPILING, _WORTH_ON_TORCH = 25, 500
_THREAD_BYTES = 1e9  # schemes run side by side while their batches stay below this
_CHUNK_DROPS = 200
_CHUNK_BATCHES = 8
_CHUNK_SLOTS = 200
_SHOWN_POINTS = 30

# Rough costs on two cores, for --dry-run alone.
_START_SECONDS = 5.0
_COMPILE_SECONDS = 2.5
_ENTRY_SECONDS = 6e-9
_PRODUCT_SECONDS = 1e-10
_DROP_SECONDS = 1e-4
_SLOT_SECONDS = 2e-4
_PULP_SECONDS = 0.01


@dataclass(frozen=True)
class Execution:
    """Where and how chunks are run, as `run_study` takes it. None of it changes the numbers."""

    workers: int | None = None
    scheduler: Any = None
    memory: float | None = None
    batch_size: int | None = None
    dry_run: bool = False
    progress: bool = True

    def budget(self) -> tuple[float, str]:
        """Return the bytes that a process may use, and who says so."""
        if self.memory:
            return self.memory, "--memory allows"
        if self.scheduler:
            return 64e9, "without --memory the limit for a cluster's worker is"
        share = "each worker's share of this machine is" if self.workers else "this machine has"
        return psutil.virtual_memory().total / (self.workers or 1), share


@dataclass
class Point:
    """One point of a sweep and its sizes."""

    label: str
    config: Study
    series: dict[str, str]  # by the scheme's name
    trials: int
    num_users: int
    num_subcarriers: int
    inputs: list[str]  # the digests of its files
    batch_size: int = 1
    threads: int = 1

    @property
    def chunk_size(self) -> int:
        """The number of drops that are stored together."""
        if self.config.is_system:
            return max(1, _CHUNK_SLOTS // self.cell_slots)
        return self.batch_size * min(max(_CHUNK_DROPS // self.batch_size, 1), self._most_batches)

    @property
    def num_batches(self) -> int:
        """How often each stage runs. A network compiles for itself, and counts as many."""
        batches = math.ceil(self.trials / self.batch_size) * self.num_subcarriers
        return max(batches, WORTH_COMPILING * self.config.is_system)

    @property
    def _most_batches(self) -> int:
        return math.ceil(_CHUNK_BATCHES / self.num_subcarriers)

    @property
    def cell_slots(self) -> int:
        """The slots of all cells in a drop."""
        return len(self.config.arrays) * (
            self.config.slots.get("num_slots") if self.config.slots else 1
        )

    @property
    def entries(self) -> int:
        return self.num_users * self.config.geometry.num_elements

    @property
    def drop_bytes(self) -> float:
        """Count the complex arrays the size of h, and of the Gram matrix, that may be alive."""
        config = self.config
        estimates = bool(config.estimate) + max(len(x.estimators) for x in config.schemes.values())
        copies = 10 + 12 * estimates + 2 * num_scatterers(self.config)
        copies += 4 * self._most_batches * self.num_subcarriers * (config.channel.name == "file")
        if config.is_system:  # each cell has its channel now, and those that it believes
            kept = (
                config.slots.get("knowledge_age") + 2
                if config.slots and config.slots.get("speed")
                else 0
            )
            copies += len(config.arrays) * (5 + 12 * estimates + kept)
        entries = copies * self.entries + 40 * self.num_users**2
        return entries * (8 if config.precision == "single" else 16)

    def stored_bytes(self, schemes: list[str]) -> float:
        """Return the size of one drop's results."""
        if self.config.is_system:
            return self.num_users * (24 + len(schemes) * 100)
        real = 4 if self.config.precision == "single" else 8
        return self.num_users * (
            24 + len(schemes) * ((8 if self.config.throughput else 5) * real + 5)
        )

    def seconds(self, schemes: list[str]) -> float:
        """Return the rough time for one drop."""
        per_entry = _ENTRY_SECONDS * (1 + num_scatterers(self.config) + len(schemes))
        per_entry += _PRODUCT_SECONDS * self.num_users * len(schemes)
        schedulers = filter(None, (self.config.schemes[name].scheduler for name in schemes))
        solves = sum(x.get("solver") == "pulp" for x in schedulers)
        seconds = per_entry * self.entries + _PULP_SECONDS * solves
        seconds *= self.num_subcarriers
        if self.config.is_system:
            each = _SLOT_SECONDS + _ENTRY_SECONDS / 2 * self.entries
            seconds = len(self.config.arrays) * seconds + len(schemes) * self.cell_slots * each
        return _DROP_SECONDS + seconds * (1 if self.config.precision == "single" else 2)

    def fit(self, execution: Execution, reserved: float) -> None:
        """Choose the drops in a batch and the schemes that work on it at once."""
        budget, source = execution.budget()
        least = min(execution.batch_size or 1, self.trials)
        if (needed := _BASE_BYTES + least * self.drop_bytes) > budget:
            raise ValueError(
                f"{least} drop(s) of {self.num_users:,} users on "
                f"{self.config.geometry.num_elements:,} elements need about "
                f"{format_bytes(needed)} of memory, and {source} {format_bytes(budget)}"
            )
        fitting = max(math.floor((budget - _BASE_BYTES - reserved) / self.drop_bytes), least)
        # A batch is computed one subcarrier at a time, but is read from its file whole.
        entries = self.entries * math.ceil(self.num_subcarriers / _CHUNK_BATCHES)
        usual = min(fitting, math.ceil(BATCH_ENTRIES / entries), _CHUNK_DROPS, self.trials)
        self.batch_size = least if execution.batch_size else usual
        if self.config.is_system:  # rounding may turn a choice, and must not follow the batch
            self.batch_size = 1
        cores = 1 if execution.workers or execution.scheduler else dask.system.CPU_COUNT
        spare = min(fitting, int(_THREAD_BYTES / self.drop_bytes)) // self.batch_size
        self.threads = max(1, min(cores, spare, len(self.series)))


@dataclass(frozen=True)
class Job:
    """The drops that some schemes lack at a point."""

    point: Point
    schemes: list[str]
    gaps: tuple[range, ...]

    def __len__(self) -> int:
        return sum(map(len, self.gaps))


class Plan:
    """A study's points, checked with their files and sized.

    Raises:
        ValueError: A point or file is wrong, or a limit is passed; the message has the estimate.
    """

    def __init__(self, expanded: sweep.Sweep, execution: Execution) -> None:
        self.sweep, self.execution, self.files = expanded, execution, drops.Files(execution.dry_run)
        self.run, self.points = uuid.uuid4().hex, list[Point]()
        grid = itertools.product(*expanded.axes.values())
        for labels, config, names in zip(grid, expanded.points, expanded.series, strict=True):
            inputs, sizes = drops.digests(config), self.files.measure(config)
            trials, num_users, _ = sizes
            if trials * num_users > MAX_SINRS:
                raise ValueError(
                    f"{trials:,} trials of {num_users:,} users are {trials * num_users:,} SINRs "
                    f"a point; the limit is {MAX_SINRS:,}"
                )
            label = ", ".join(f"{k} = {x}" for k, x in zip(expanded.axes, labels, strict=True))
            series = dict(zip(config.schemes, names, strict=True))
            self.points.append(Point(label, config, series, *sizes, inputs))

        stages = len({key for point in self.points for key in _stages(point).values()})
        spare, self._batches = execution.budget()[0] - _BASE_BYTES, Counter[Hashable]()
        for point in self.points:
            point.fit(execution, reserved=min(_STAGE_BYTES * stages, spare / 2))
            for key in _stages(point).values():
                self._batches[key] += point.num_batches
        self.num_stages = sum(count >= WORTH_COMPILING for count in self._batches.values())
        self._batch_bytes = max(x.threads * x.batch_size * x.drop_bytes for x in self.points)
        self.most_compiled = (spare - self._batch_bytes) // _STAGE_BYTES
        if self.num_stages > min(_MANY_STAGES, self.most_compiled):
            warn(
                f"on TensorFlow this sweep compiles {self.num_stages:,} stages, which take seconds "
                f"each and about {format_bytes(_STAGE_BYTES * self.num_stages)} in all; the memory "
                f"holds {self.most_compiled:,.0f}, and any others run uncompiled"
            )

    @property
    def memory(self) -> float:
        """An upper estimate of the bytes that a process needs."""
        compiled = min(self.num_stages, self.most_compiled)
        return _BASE_BYTES + self._batch_bytes + _STAGE_BYTES * compiled

    def chunk(self, point: Point, schemes: list[str], numbers: range, trial: bool = False) -> Chunk:
        """Return some drops of some schemes. A `trial` is not worth compiling."""
        from xlsim.core import ops

        given = self.files.read(point.config, numbers)
        if drops.digests(point.config) != point.inputs:
            raise ValueError("an input file has changed during the run; restore it to resume")
        config = copy.copy(point.config)
        config.schemes = {name: config.schemes[name] for name in schemes}
        config.document = Document(config.document.name)  # it holds the other schemes' objects
        is_serial = any(x.is_own for x in config.parts(*config.schemes.values()))
        threads = 1 if is_serial or trial or ops.BACKEND != "tensorflow" else point.threads
        batch_size = min(point.batch_size, len(numbers)) if trial else point.batch_size
        is_short = trial or (ops.BACKEND == "torch" and self._batches.total() < _WORTH_ON_TORCH)
        limits = {
            name: 0 if is_short or self._batches[key] < WORTH_COMPILING else self.most_compiled
            for name, key in _stages(point).items()
        }
        return Chunk(
            point.label, config, numbers, given, batch_size, threads, self.run, limits, trial
        )

    def describe(self, jobs: list[Job]) -> Iterator[str]:
        """Yield the lines of a dry run."""
        yield f"{len(self.points):,} point(s) x {len(self.points[0].series)} scheme(s)"
        for point in self.points[:_SHOWN_POINTS]:
            yield (
                f"  {point.label and f'{point.label}: '}{point.trials:,} drops of "
                f"{point.num_users} users on {point.config.geometry.num_elements:,} elements, "
                + f"{point.num_subcarriers:,} subcarriers, " * (point.num_subcarriers > 1)
                + f"{len(point.config.arrays)} cell(s), " * point.config.is_system
                + f"in batches of {point.batch_size}"
            )
        if len(self.points) > _SHOWN_POINTS:
            yield f"  and {len(self.points) - _SHOWN_POINTS:,} more"
        schemes = len({name for job in jobs for name in job.schemes})
        total = sum(point.trials for point in self.points)
        yield f"to run: {sum(map(len, jobs)):,} of {total:,} drops, for {schemes} scheme(s)"
        each = " for each worker" if self.execution.workers else ""
        yield f"memory: about {format_bytes(self.memory)}{each}"
        yield f"disk:   about {format_bytes(_disk(jobs))}"
        seconds = sum(len(job) * job.point.seconds(job.schemes) for job in jobs)
        seconds += _START_SECONDS + _COMPILE_SECONDS * self.num_stages * bool(jobs)
        yield f"time:   roughly {_duration(seconds)} on two cores"


def num_scatterers(config: Scenario) -> int:
    """Return how many paths a config's channel has beside the direct one."""
    found = config.channel.get("scatterers")
    is_spec = isinstance(found, Spec)
    return found.get("num_scatterers") if is_spec else getattr(found, "num_scatterers", 0)


def check_disk(jobs: list[Job], folder: Path) -> None:
    """Raise ValueError if the missing drops do not fit where the folder is."""
    place = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if (needed := _disk(jobs)) > (free := shutil.disk_usage(place).free):
        raise ValueError(
            f"the results need about {format_bytes(needed)}, and {place} has "
            f"{format_bytes(free)} free; make room, or lower the trials"
        )


def _disk(jobs: list[Job]) -> float:
    return sum(len(job) * job.point.stored_bytes(job.schemes) for job in jobs)


def _stages(point: Point) -> dict[str | None, Hashable]:
    """Return a key for the stage of each scheme, and under None for that of the channel."""
    stages = {None: channel_parts(point.config)} | {
        name: scheme.parts for name, scheme in point.config.schemes.items()
    }
    sizes = point.num_users, point.entries
    return {name: (*sizes, *(part.key for part in parts)) for name, parts in stages.items()}


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
