"""What a run changes in its process, and puts back: the environment, logs, and the search path."""

import atexit
import gc
import importlib
import io
import logging
import os
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from xlsim.core.checks import XlsimWarning

# For a process that is ours alone, since TensorFlow reads these once and for good. With XLA's older
# CPU code generator the schemes compile in about half the time; a version without it ignores this.
OWN_PROCESS = {
    "XLA_FLAGS": "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters",
    "TF_CPP_MIN_LOG_LEVEL": "3",
    "TF_FORCE_GPU_ALLOW_GROWTH": "true",  # or the first process takes all of a GPU's memory
}

_import_lock = threading.Lock()


def own_process() -> None:
    """Set up a command's or a worker's process, where the user has not."""
    for name, value in OWN_PROCESS.items():
        os.environ.setdefault(name, value)
    atexit.register(gc.freeze)  # or Python takes a second to search the back end for garbage


def in_notebook() -> bool:
    """Return whether this process is a Jupyter kernel."""
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def load_backend(module: str = "xlsim.core.ops") -> None:
    """Import a module that loads the back end, quietly unless TF_CPP_MIN_LOG_LEVEL is 0."""
    is_verbose = os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0"
    with _import_lock, ExitStack() as restore:
        if module not in sys.modules:
            if not is_verbose:
                restore.enter_context(_held_stderr())
            if gc.isenabled():  # the garbage collector would take a quarter of the import's time
                restore.callback(gc.enable)
                gc.disable()
            importlib.import_module(module)
    if not is_verbose:  # it takes the stages of five schemes for one that is traced five times
        logging.getLogger("tensorflow").addFilter(_is_not_of_retracing)


def _is_not_of_retracing(record: logging.LogRecord) -> bool:
    return "retracing" not in str(record.msg)


@contextmanager
def borrowed(*folders: Path) -> Iterator[None]:
    """Let a run import modules from `folders`, and leave the process as it was found.

    Such modules are forgotten at the end, so that the next run meets any edit to them.
    """
    environment = dict(os.environ)
    modules = set(sys.modules)
    wrote_no_bytecode = sys.dont_write_bytecode
    places = {str(folder.absolute()) for folder in folders}
    added = sorted(places - set(sys.path), key=lambda place: place == str(Path.cwd()))  # cwd last
    sys.path += added
    sys.dont_write_bytecode = True  # a cached module hides an edit within the same second
    importlib.invalidate_caches()
    try:
        with _any_letters():
            yield
    finally:
        sys.dont_write_bytecode = wrote_no_bytecode
        sys.path[:] = [place for place in sys.path if place not in added]
        _forget_modules(places, but=modules)
        logging.getLogger("tensorflow").removeFilter(_is_not_of_retracing)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)


@contextmanager
def _any_letters() -> Iterator[None]:
    """Print a letter that the output's encoding lacks as its escape, in place of failing."""
    with ExitStack() as restore:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                restore.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="backslashreplace")
        yield


def _forget_modules(folders: set[str], but: set[str]) -> None:
    """Forget the modules and packages that lie directly in some folders."""
    for name in set(sys.modules) - but:
        top = name.partition(".")[0]
        file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
        if file and top != "xlsim" and top not in but:
            stems = [Path(folder, top) for folder in folders]
            if any(file == f"{stem}.py" or Path(file).is_relative_to(stem) for stem in stems):
                del sys.modules[name]


class _Recorder:
    """Records the process's warnings for as long as any thread asks for them.

    Python's `catch_warnings` changes the whole process, so a worker's threads must share one.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.listeners = 0
        self.stack = ExitStack()
        self.caught: list[warnings.WarningMessage] = []

    @contextmanager
    def listening(self) -> Iterator[list[Warning]]:
        """Yield a list that holds the warnings of the block once that has ended."""
        with self.lock:
            if not self.listeners:
                self.caught = self.stack.enter_context(warnings.catch_warnings(record=True))
                warnings.simplefilter("always", XlsimWarning)
            self.listeners += 1
        found: list[Warning] = []
        try:
            yield found
        finally:
            with self.lock:
                while self.caught:
                    found.append(self.caught.pop(0).message)  # type: ignore[arg-type]
                found[:] = {(str(x), *vars(x)): x for x in found}.values()  # no repeats
                self.listeners -= 1
                if not self.listeners:
                    self.stack.close()


collected_warnings = _Recorder().listening


def warn_once(found: Iterable[Warning], given: set[str]) -> None:
    """Give warnings, but none that differs only in its numbers from one already `given`."""
    for warning in found:
        without_numbers = re.sub(r"\b\d[\d.,e+-]*", "#", str(warning))
        # A worker that is a thread of this process may record it, and hand it back unseen.
        if without_numbers not in given or hasattr(warning, "was_handed_back"):
            given.add(without_numbers)
            vars(warning)["was_handed_back"] = True
            warnings.warn(warning, stacklevel=3)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Give the warnings of a block at its end, without repeats: a sweep has many of each."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        for message in {str(x.message): x.message for x in caught}.values():
            warnings.warn(message, stacklevel=3)


@contextmanager
def _held_stderr() -> Iterator[None]:
    """Hold back what native code writes to standard error, and show it only after a failure."""
    sys.stderr.flush()
    original = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except Exception:
            held.seek(0)
            os.write(original, held.read())
            raise
        finally:
            os.dup2(original, 2)
            os.close(original)
