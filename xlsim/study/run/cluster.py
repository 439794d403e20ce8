"""Run chunks: in this process, or with Dask on local workers or an existing cluster."""

import logging
import os
import pickle
import platform
import sys
import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar
from unittest import mock

import cloudpickle
import dask
import dask.system

import xlsim
from xlsim.core.checks import warn
from xlsim.study.run import parts, process
from xlsim.study.run.chunks import Chunk, Outcome, simulate
from xlsim.study.run.plan import Execution

Tag = TypeVar("Tag")

_LEAVE_CTRL_C_TO_PARENT = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
_PATIENCE_SECONDS = 20
# An adaptive cluster grows with the tasks that wait, so many are sent ahead unless they are large.
_MOST_TASKS, _MOST_BYTES, _TASKS_PER_THREAD = 1000, 256e6, 2
_THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

_checked: set[tuple[str, str]] = set()
_lock = threading.Lock()


def run_chunks(
    tasks: Iterable[tuple[Tag, Chunk]], execution: Execution
) -> Generator[tuple[Tag, Outcome], None, None]:
    """Yield each chunk's tag and outcome as it finishes. Chunks are made only as they are needed.

    Raises:
        OSError: The scheduler cannot be reached or is lost, or its workers die or stand still.
    """
    if execution.workers or execution.scheduler:
        with _client(execution) as client:
            yield from _distribute(client, iter(tasks))
    else:
        yield from ((tag, simulate(chunk)) for tag, chunk in tasks)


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


def _work(version: str, backend: str, python: str, packed: bytes) -> Outcome:
    """Simulate a chunk on a worker, if that computes as the caller would."""
    if version != xlsim.__version__:
        raise ValueError(f"a worker has xlsim {xlsim.__version__}, but the study has {version}")
    with _lock:
        if "keras" not in sys.modules:
            process.own_process()
            os.environ["KERAS_BACKEND"] = backend
        process.load_backend()
        if (found := sys.modules["xlsim.core.ops"].BACKEND) != backend:
            raise ValueError(f"a worker has loaded {found}, but the study runs on {backend}")
        chunk = pickle.loads(packed)
        for part in chunk.config.parts(*chunk.config.schemes.values()):
            if (chunk.run, part.key) not in _checked and python == platform.python_version():
                here, sent = parts.current_code(part), part.code
                if item := parts.changed(sent.ours | sent.own, here.ours | here.own):
                    raise ValueError(f"{item} is not the same on a worker as here")
                _checked.add((chunk.run, part.key))
    return simulate(chunk)


@contextmanager
def _client(execution: Execution) -> Iterator[Any]:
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
        # A chunk carries its part of a channel file on purpose: workers need no shared disk.
        settings: dict[str, Any] = {"distributed.admin.large-graph-warning-threshold": "1TB"}
        cores = max(1, dask.system.CPU_COUNT // (execution.workers or 1))
        environment = process.OWN_PROCESS | dict.fromkeys(_THREADS, cores)
        settings["distributed.nanny.pre-spawn-environ"] = {
            name: os.environ.get(name, value) for name, value in environment.items()
        } | {"MALLOC_TRIM_THRESHOLD_": 65536}
        stack.enter_context(dask.config.set(settings))
        address = getattr(execution.scheduler, "scheduler_address", execution.scheduler)
        if not address:
            # Workers get the user's code with each chunk, and must not run the user's script.
            with mock.patch.dict(vars(sys.modules["__main__"]), __file__=None, __spec__=None):
                local = distributed.LocalCluster(
                    n_workers=execution.workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,  # the plan has checked it, and Dask would pause for ever
                    preload=[_LEAVE_CTRL_C_TO_PARENT],
                    silence_logs=logging.CRITICAL,
                )
            address = stack.enter_context(local).scheduler_address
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


def _distribute(client: Any, tasks: Iterator[tuple[Tag, Chunk]]) -> Iterator[tuple[Tag, Outcome]]:
    import distributed

    from xlsim.core import ops

    caller = xlsim.__version__, ops.BACKEND, platform.python_version()
    running: dict[Any, tuple[Tag, int]] = {}
    was_stuck = False
    while True:
        least = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
        waiting = sum(size for _, size in running.values())
        while len(running) < least or (len(running) < _MOST_TASKS and waiting < _MOST_BYTES):
            if (task := next(tasks, None)) is None:
                break
            packed = _pack(task[1])
            running[client.submit(_work, *caller, packed, pure=False)] = task[0], len(packed)
            waiting += len(packed)
        if not running:
            return
        try:
            done, _ = distributed.wait(list(running), _PATIENCE_SECONDS, "FIRST_COMPLETED")
        except TimeoutError:
            was_stuck = _look_into_silence(client, was_stuck)
            continue
        was_stuck = False
        for future in done:
            yield running.pop(future)[0], future.result()


def _look_into_silence(client: Any, was_stuck: bool) -> bool:
    """Say why nothing finishes, and return whether paused workers are all that is left."""
    states = client.run(
        lambda dask_worker: (dask_worker.status.name, dask_worker.state.executing_count),
        on_error="ignore",
    )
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
