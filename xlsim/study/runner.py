"""Run the chunks that a folder still lacks, and summarise it."""

import itertools
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from xlsim.study import cluster, folder, sources, store, tables
from xlsim.study.config import Study
from xlsim.study.execution import Execution
from xlsim.study.inputs.text import warn
from xlsim.study.plan import Plan, Point, make_plan
from xlsim.study.results import Results, load_results
from xlsim.study.simulate import Chunk, simulate


def run_study(
    study: Study,
    out: Path,
    execution: Execution | None = None,
    figure: dict[str, Any] | None = None,
) -> Results | None:
    """Run, resume or extend a study in the folder `out`. A dry run returns None.

    Raises:
        ValueError: The study is wrong or too large, or the folder is not its own.
        OSError: The disk or the cluster failed. What was finished is kept.
    """
    execution = execution or Execution()
    plan = make_plan(study, execution)
    folder.check_owner(out, plan.sweep.identity)
    missing = [sum(map(len, store.missing(out, p.index, p.trials))) for p in plan.points]
    plan.check_disk(missing, out)
    if execution.dry_run:
        print(f"{out}:", "\n".join(plan.describe(missing, execution.workers)))
        return None

    layout = {
        "schemes": list(study.schemes),
        "sweep": plan.sweep.axes,
        "trials": [point.trials for point in plan.points],
        "users": [point.num_users for point in plan.points],
        "throughput": any(point.config.throughput for point in plan.points),
    }
    resolved = study.model_copy(update={"trials": max(point.trials for point in plan.points)})
    with folder.claim(out, resolved, plan.sweep.identity, figure=figure, study=layout) as record:
        for point in plan.points:
            for path in store.discard_damaged(out, point.index):
                warn(f"{path} was damaged; its drops are run again")
        _fill(out, plan, execution, record["runs"][-1])
        results = load_results(out)
        tables.write_csv(results.summary, out / "summary.csv")
    results.metadata = record
    _report(results)
    return results


def _fill(out: Path, plan: Plan, execution: Execution, run: dict[str, Any]) -> None:
    """Simulate and store what is missing, and count drops and seconds in `run`."""
    gaps = [store.missing(out, point.index, point.trials) for point in plan.points]
    total = sum(point.trials for point in plan.points)
    done = total - sum(len(gap) for point in gaps for gap in point)
    run |= {"drops": 0, "compile_seconds": 0.0, "run_seconds": 0.0, "wall_seconds": 0.0}
    if done == total:
        return
    started = time.perf_counter()
    finished = cluster.run_tasks(simulate, _chunks(plan, gaps), execution)
    bar = tqdm(desc=out.name, total=total, initial=done, unit="drop", disable=None)
    with closing(finished), bar:
        for chunk, outcome in finished:
            store.write(out, chunk.point, chunk.drops, outcome.arrays)
            run["backend"] = outcome.backend
            run["drops"] += len(chunk.drops)
            run["compile_seconds"] += outcome.compile_seconds
            run["run_seconds"] += outcome.run_seconds
            run["wall_seconds"] = time.perf_counter() - started
            bar.update(len(chunk.drops))


def _chunks(plan: Plan, gaps: list[list[range]]) -> Iterator[Chunk]:
    """Yield one chunk of every point first, so that an impossible point fails now, not at dawn."""
    queues = [_cut(point, gaps[point.index]) for point in plan.points]
    for queue in queues:
        yield from itertools.islice(queue, 1)
    yield from itertools.chain(*queues)


def _cut(point: Point, gaps: list[range]) -> Iterator[Chunk]:
    for gap in gaps:
        for start in gap[:: point.chunk_size]:
            drops = range(start, min(start + point.chunk_size, gap.stop))
            given = sources.read(point.config, drops.start, drops.stop)
            if sources.digests(point.config) != point.inputs:
                raise ValueError("an input file has changed during the run; restore it to resume")
            sizes = point.batch_size, point.threads
            yield Chunk(point.index, str(point), point.config, drops, *sizes, given)


def _report(results: Results) -> None:
    """Print a column for each scheme, and the number of flagged users if there are any."""
    summary, schemes = results.summary, results.schemes
    titles = {
        "median_sinr_db": "median SINR (dB)",
        "mean_sum_rate": "mean sum rate (bit/s/Hz)",
        "mean_throughput": "mean throughput (bit/s/Hz)",
        "flagged_users": "flagged users (the precoder could not separate them), over all drops",
    }
    for column, title in titles.items():
        if column in summary and (column != "flagged_users" or summary[column].any()):
            labels = summary[list(results.sweep)][:: len(schemes)].reset_index(drop=True)
            values = pd.DataFrame(
                summary[column].to_numpy().reshape(-1, len(schemes)), columns=schemes
            )
            if column != "flagged_users":
                values = values.map("{:.2f}".format)
            print(title)
            tables.show(pd.concat([labels, values], axis=1))
