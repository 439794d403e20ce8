"""Run a study: compute what its folder still lacks, and summarise it."""

import itertools
import math
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from xlsim.core import checks, quantities
from xlsim.io import digests
from xlsim.study.config import schema, sweep
from xlsim.study.inputs.drops import DRY_RUN_BYTES
from xlsim.study.results import folder, provenance, tables
from xlsim.study.results.loading import Results
from xlsim.study.results.store import Store
from xlsim.study.run import cluster, parts, process
from xlsim.study.run.plan import Execution, Job, Plan, check_disk


def run_study(
    config: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    trials: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    memory: float | str | None = None,
    batch_size: int | None = None,
    dry_run: bool = False,
    progress: bool = True,
    settings: tuple[str, ...] | list[str] = (),
) -> Results | None:
    """Run, resume or extend a study, and return its results.

    Args:
        config: A YAML file, or a mapping in which a part or the array may stand as an object.
        out: The result folder. By default results/NAME for NAME.yaml, else a temporary one.
        trials: In place of the config's.
        workers: Run in so many processes on this machine.
        scheduler: Run on a Dask cluster: the cluster, or its scheduler's address.
        memory: The most for one process, in bytes or as "4GB".
        batch_size: Drops in a batch.
        dry_run: Print the plan, write nothing, and return None.
        progress: Show a progress bar and, in a notebook, the plots.
        settings: Changes to the config, as for `--set`: "users.distance=75".

    Raises:
        ValueError: The study is wrong or too large, or the folder is not its own.
        OSError: The disk or the cluster failed. What was finished is kept.
    """
    if workers and scheduler:
        raise ValueError("give workers or scheduler, not both")
    for name, count in (("workers", workers), ("batch_size", batch_size)):
        if count is not None:
            checks.integer(name, count)
    if memory is not None:
        memory = checks.number("memory", quantities.quantity(memory, "size"), at_least=1e6)
    execution = Execution(workers, scheduler, memory, batch_size, dry_run, progress)
    source = config if isinstance(config, Mapping) else Path(config)
    with process.borrowed(Path.cwd(), *([source.parent] if isinstance(source, Path) else [])):
        with process.each_warning_once():
            study = schema.load(schema.Study, source, settings, trials)
            plan = make_plan(study, execution)
        if out is None and isinstance(source, Path):
            out = Path("results", source.stem)
        out = out or Path(tempfile.gettempdir(), f"xlsim-{plan.run}")
        if (results := run(study, plan, Path(out))) is None:
            return None
        from xlsim.study.results import plots

        figures = plots.plot(results)
    if progress and _in_notebook():
        sys.modules["IPython.display"].display(*figures)
    return results


def make_plan(study: schema.Study, execution: Execution) -> Plan:
    """Check and size every point. Unless it is a dry run, the user's parts are made on the way."""
    with digests.skipping(DRY_RUN_BYTES if execution.dry_run else math.inf):
        expanded = sweep.expand(study)
        if not execution.dry_run and any(
            x.is_own for p in expanded.points for x in p.parts(*p.schemes.values())
        ):
            process.load_backend()
            parts.make_own(expanded.points)
        return Plan(expanded, execution)


def run(study: schema.Study, plan: Plan, out: Path, figure: Any = None) -> Results | None:
    """Fill the folder `out`. A dry run prints the plan and returns None."""
    is_unread = any(digests.UNREAD in point.inputs for point in plan.points)
    record = {} if is_unread else folder.owned_record(out, study, plan.sweep.identity)
    jobs = Store(out, record).jobs(plan)
    check_disk(jobs, out)
    if plan.execution.dry_run:
        print(f"{out}:", "\n".join(plan.describe(jobs)))
        if is_unread or plan.files.skimmed:
            folder_too = ", nor what the folder holds already" * is_unread
            print(f"a large file's shape was checked, but not its numbers{folder_too}")
        return None

    with folder.claim(out, study, plan.sweep.identity) as record:
        process.load_backend()
        erratic = parts.examine(plan)
        for path in Store(out, record).discard_damaged():
            checks.warn(f"{path} was damaged; its drops are run again")
        store = Store(out, record)
        provenance.verify(plan, store, record, erratic)
        jobs = store.jobs(plan)
        blocks = provenance.assign_blocks(record, jobs)
        record["figure"] = figure
        is_system = plan.points[0].config.is_system
        record["study"] = {
            "schemes": list(study.schemes),
            "sweep": plan.sweep.axes,
            "trials": [point.trials for point in plan.points],
            "users": [point.num_users for point in plan.points],
            "throughput": not is_system and any(point.config.throughput for point in plan.points),
            "series": plan.sweep.series,
        }
        if is_system:
            poses = (
                [[*x.position, x.orientation[0]] for x in p.config.arrays] for p in plan.points
            )
            record["study"]["cells"] = list(poses)
        written = study.written() | {"trials": max(record["study"]["trials"])}
        _fill(store, plan, list(zip(blocks, jobs, strict=True)), folder.begin(out, record, written))
        results = Results(out, record)
        tables.write_csv(results.summary, out / "summary.csv")
    return results


def _fill(store: Store, plan: Plan, jobs: list[tuple[str, Job]], run: dict[str, Any]) -> None:
    """Simulate and store what is missing, and count drops and seconds in `run`."""
    run |= {"drops": 0, "compile_seconds": 0.0, "run_seconds": 0.0, "wall_seconds": 0.0}
    if not jobs:
        return
    # One chunk of every point goes first, so that an impossible point fails now, not at dawn.
    queues = [_cut(plan, *job) for job in jobs]
    tasks = itertools.chain(*(itertools.islice(queue, 1) for queue in queues), *queues)
    started, finished = time.perf_counter(), cluster.run_chunks(tasks, plan.execution)
    shown: dict[str, Any] = (
        {"disable": False, "file": sys.stdout} if _in_notebook() else {"disable": None}
    )
    shown |= {} if plan.execution.progress else {"disable": True}
    bar = tqdm(desc=store.folder.name, total=sum(len(job) for _, job in jobs), unit="drop", **shown)
    with closing(finished), bar:
        for (block, drops), outcome in finished:
            store.write(block, drops, outcome.arrays)
            for message in outcome.warnings:
                checks.warn(message)
            run["drops"] += len(drops)
            run["compile_seconds"] += outcome.compile_seconds
            run["run_seconds"] += outcome.run_seconds
            run["wall_seconds"] = time.perf_counter() - started
            bar.update(len(drops))


def _cut(plan: Plan, block: str, job: Job) -> Iterator[tuple[tuple[str, range], Any]]:
    for gap in job.gaps:
        for start in gap[:: job.point.chunk_size]:
            drops = range(start, min(start + job.point.chunk_size, gap.stop))
            yield (block, drops), plan.chunk(job.point, job.schemes, drops)


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
