"""Run tasks with Dask: in this process, on local workers, or on an existing cluster."""

import itertools
import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import dask

import xlsim
from xlsim.study.execution import Execution
from xlsim.study.inputs.text import warn

Task = TypeVar("Task")

_LEAVE_CTRL_C_TO_PARENT = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
_PATIENCE_SECONDS = 20
_TASKS_PER_THREAD = 2  # one running, one on its way


def run_tasks(
    function: Callable[[Task], Any], tasks: Iterable[Task], execution: Execution
) -> Generator[tuple[Task, Any], None, None]:
    """Yield each task with its result as it finishes. Tasks are made only as they are needed.

    Raises:
        OSError: The scheduler cannot be reached or is lost, or a task keeps killing its worker.
    """
    if execution.workers or execution.scheduler:
        with _client(execution) as client:
            yield from _distribute(client, function, iter(tasks))
        return
    for task in tasks:
        yield task, dask.get({"task": (_call, _Opaque(function, task))}, "task")


class _Opaque:
    """A call that Dask neither searches for keys nor hashes."""

    def __init__(self, function: Callable[[Any], Any], task: Any) -> None:
        self.function, self.task, self.version = function, task, xlsim.__version__


def _call(call: _Opaque) -> Any:
    if call.version != xlsim.__version__:
        raise ValueError(
            f"a worker has xlsim {xlsim.__version__}, but the study has {call.version}"
        )
    return call.function(call.task)


@contextmanager
def _client(execution: Execution) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise ImportError(
            "--workers and --scheduler need Dask's distributed: pip install distributed, "
            "or install xlsim with its [cluster] extra"
        ) from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # its errors are raised
    with ExitStack() as stack:
        # A chunk carries its part of a channel file on purpose: workers need no shared disk.
        stack.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})
        )
        address = execution.scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=execution.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,  # the plan has checked it, and Dask would pause for ever
                preload=[_LEAVE_CTRL_C_TO_PARENT],
                silence_logs=logging.CRITICAL,
            )
        )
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


def _distribute(
    client: Any, function: Callable[[Task], Any], tasks: Iterator[Task]
) -> Iterator[tuple[Task, Any]]:
    import distributed

    running: dict[Any, Task] = {}
    while True:
        threads = sum(client.nthreads().values())
        room = _TASKS_PER_THREAD * max(threads, 1) - len(running)
        for task in itertools.islice(tasks, max(room, 0)):
            running[client.submit(_call, _Opaque(function, task), pure=False)] = task
        if not running:
            return
        try:
            done, _ = distributed.wait(list(running), _PATIENCE_SECONDS, "FIRST_COMPLETED")
        except TimeoutError:
            if not threads:
                warn(
                    "the cluster has no workers; waiting for them (Ctrl-C stops, and loses nothing)"
                )
            continue
        for future in done:
            yield running.pop(future), future.result()
