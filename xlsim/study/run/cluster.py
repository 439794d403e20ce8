"""Run chunks: in this process, or with Dask on local workers or an existing cluster."""

import logging
import os
import pickle
import platform
import sys
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager
from typing import Any, NamedTuple

import cloudpickle
import dask
import dask.system
from tqdm import tqdm

import xlsim
from xlsim.core.checks import warn
from xlsim.study.run import parts, process
from xlsim.study.run.chunks import Chunk, Outcome, simulate
from xlsim.study.run.plan import Execution, Job, Plan

_LEAVE_CTRL_C_TO_PARENT = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
_NAMES_OF_SCRIPT = ("__file__", "__spec__")
_PATIENCE_SECONDS = 20
# An adaptive cluster grows with the tasks that wait, so many are sent ahead unless they are large.
_MOST_TASKS = 1000
_MOST_BYTES = 256e6
_TASKS_PER_THREAD = 2
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

_checked: set[tuple[str, str]] = set()  # on a worker: each run's parts that are as they were sent
_lock = threading.Lock()


class FinishedChunk(NamedTuple):
    job: Job
    drops: range
    outcome: Outcome


class _Caller(NamedTuple):
    """What a worker must have in common with the process that runs the study."""

    version: str
    backend: str
    python: str


def run_jobs(plan: Plan, jobs: list[Job], title: str) -> Generator[FinishedChunk, None, None]:
    """Yield the chunks of some jobs as they finish, and show the progress under a title.

    Raises:
        OSError: The scheduler cannot be reached or is lost, or its workers die or stand still.
    """
    if not jobs:
        return
    execution = plan.execution
    chunks = _chunks(plan, jobs)
    with ExitStack() as stack:
        bar = stack.enter_context(_progress_bar(title, sum(map(len, jobs)), execution.progress))
        if execution.workers or execution.scheduler:
            client = stack.enter_context(_client(execution))
            distributing = _distribute(client, chunks, is_local=not execution.scheduler)
            finished = stack.enter_context(closing(distributing))
        else:
            finished = (FinishedChunk(job, x.drops, simulate(x)) for job, x in chunks)
        for chunk in finished:
            yield chunk
            bar.update(len(chunk.drops))


def _chunks(plan: Plan, jobs: list[Job]) -> Iterator[tuple[Job, Chunk]]:
    """One chunk of every job goes first, so that an impossible point fails now, not at dawn."""
    queues = [job.chunk_ranges() for job in jobs]
    for job, queue in zip(jobs, queues, strict=True):
        yield job, plan.chunk(job.point, job.schemes, next(queue))
    for job, queue in zip(jobs, queues, strict=True):
        for drops in queue:
            yield job, plan.chunk(job.point, job.schemes, drops)


def _progress_bar(title: str, num_drops: int, is_wanted: bool) -> tqdm:
    if is_wanted and process.in_notebook():
        return tqdm(desc=title, total=num_drops, unit="drop", file=sys.stdout)
    disable = None if is_wanted else True  # None shows it only in a terminal
    return tqdm(desc=title, total=num_drops, unit="drop", disable=disable)


def _pack(chunk: Chunk) -> bytes:
    """Pickle a chunk with the code of the user's parts, so that a worker has no older copy."""
    used = chunk.config.parts(*chunk.config.schemes.values())
    names = {name for part in used for name in part.code.modules} & set(sys.modules)
    names -= cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name in names:
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        try:
            return cloudpickle.dumps(chunk)
        except (TypeError, pickle.PicklingError):
            pass  # a module holds a lock or an open file, so the worker must import it
    try:
        return cloudpickle.dumps(chunk)
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(f"the study's parts cannot be sent to workers: {error}") from error


def _work(caller: _Caller, packed: bytes) -> Outcome:
    """Simulate a chunk on a worker, if that computes as the caller would."""
    if caller.version != xlsim.__version__:
        raise ValueError(
            f"a worker has xlsim {xlsim.__version__}, but the study has {caller.version}"
        )
    with _lock:
        if "keras" not in sys.modules:
            process.own_process()
            os.environ["KERAS_BACKEND"] = caller.backend
        process.load_backend()
        if (backend := sys.modules["xlsim.core.ops"].BACKEND) != caller.backend:
            raise ValueError(
                f"a worker has loaded {backend}, but the study runs on {caller.backend}"
            )
        chunk = pickle.loads(packed)
        if caller.python == platform.python_version():  # or else fingerprints do not compare
            _check_parts(chunk)
    return simulate(chunk)


def _check_parts(chunk: Chunk) -> None:
    for part in chunk.config.parts(*chunk.config.schemes.values()):
        if (chunk.stages.run, part.key) not in _checked:
            here, sent = parts.current_code(part), part.code
            if item := parts.first_change(sent.ours | sent.own, here.ours | here.own):
                raise ValueError(f"{item} is not the same on a worker as here")
            _checked.add((chunk.stages.run, part.key))


@contextmanager
def _client(execution: Execution) -> Iterator[Any]:
    """Yield a Dask client of the user's cluster, or of new workers on this machine."""
    try:
        import distributed
    except ImportError:
        raise ImportError(
            "--workers and --scheduler need Dask's distributed: pip install distributed, "
            "or install xlsim with its [cluster] extra"
        ) from None
    with ExitStack() as stack:
        logger = logging.getLogger("distributed.client")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)  # its errors are raised
        stack.enter_context(dask.config.set(_dask_settings(execution.workers or 1)))
        address = getattr(execution.scheduler, "scheduler_address", execution.scheduler)
        if not address:
            address = stack.enter_context(_local_cluster(execution.workers)).scheduler_address
        try:
            client = distributed.Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
        except OSError as error:
            raise OSError(f"no Dask scheduler answers at {address}: {error}") from None
        stack.enter_context(client)
        try:
            with client.as_current():
                yield client
        except distributed.KilledWorker as error:
            raise OSError(f"a chunk keeps killing its worker; lower --memory: {error}") from None
        except (CancelledError, distributed.comm.CommClosedError) as error:
            raise OSError(f"the Dask scheduler at {address} was lost") from error


def _dask_settings(num_workers: int) -> dict[str, Any]:
    cores = max(1, dask.system.CPU_COUNT // num_workers)
    usual = process.OWN_PROCESS | dict.fromkeys(_THREAD_VARIABLES, cores)
    environment = {name: os.environ.get(name, value) for name, value in usual.items()}
    return {
        # This replaces Dask's MALLOC_TRIM_THRESHOLD_, with which glibc asks the system anew for
        # each temporary array, and uncompiled schemes take twice as long.
        "distributed.nanny.pre-spawn-environ": environment,
        # A chunk carries its part of a channel file on purpose: workers need no shared disk.
        "distributed.admin.large-graph-warning-threshold": "1TB",
        "distributed.worker.profile.enabled": False,  # its samples pile up, and nobody sees them
    }


def _local_cluster(num_workers: int | None) -> Any:
    import distributed

    with _script_hidden():
        return distributed.LocalCluster(
            n_workers=num_workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,  # the plan has checked it, and Dask would pause for ever
            preload=[_LEAVE_CTRL_C_TO_PARENT],
            silence_logs=logging.CRITICAL,
        )


@contextmanager
def _script_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script, which Python finds by two variables.

    Workers get the user's code with each chunk.
    """
    script = vars(sys.modules["__main__"])
    hidden = {name: value for name, value in script.copy().items() if name in _NAMES_OF_SCRIPT}
    script.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        script.update(hidden)


class _SentChunk(NamedTuple):
    job: Job
    drops: range
    size: int  # in bytes


def _distribute(
    client: Any, chunks: Iterator[tuple[Job, Chunk]], is_local: bool
) -> Generator[FinishedChunk, None, None]:
    import distributed

    from xlsim.core import ops

    caller = _Caller(xlsim.__version__, ops.BACKEND, platform.python_version())
    running: dict[Any, _SentChunk] = {}  # by their futures
    was_stuck = False
    while True:
        fewest = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
        bytes_sent = sum(sent.size for sent in running.values())
        while len(running) < fewest or (len(running) < _MOST_TASKS and bytes_sent < _MOST_BYTES):
            if (following := next(chunks, None)) is None:
                break
            job, chunk = following
            packed = _pack(chunk)
            future = client.submit(_work, caller, packed, pure=False)
            running[future] = _SentChunk(job, chunk.drops, len(packed))
            bytes_sent += len(packed)
        if not running:
            return
        try:
            done, _ = distributed.wait(list(running), _PATIENCE_SECONDS, "FIRST_COMPLETED")
        except TimeoutError:
            was_stuck = _look_into_silence(client, was_stuck, is_local)
            continue
        was_stuck = False
        for future in done:
            sent = running.pop(future)
            yield FinishedChunk(sent.job, sent.drops, future.result())


def _look_into_silence(client: Any, was_stuck: bool, is_local: bool) -> bool:
    """Say why nothing finishes, and return whether no worker is left that could work."""
    states = client.run(
        lambda dask_worker: (dask_worker.status.name, dask_worker.state.executing_count),
        on_error="ignore",
    )
    if not states and is_local:  # none is on its way, as it may be from a cluster's queue
        if was_stuck:
            raise OSError("the workers have ended, and did not start again")
        return True
    if not states:
        warn("the cluster has no workers; waiting for them (Ctrl-C stops, and loses nothing)")
    if not (paused := [address for address, (status, _) in states.items() if status == "paused"]):
        return False
    cause = f"the worker {paused[0]} has paused at its memory limit; raise that, or lower --memory"
    is_stuck = not any(busy for _, busy in states.values())
    if is_stuck and was_stuck:
        raise OSError(cause)
    warn(cause)
    return is_stuck
