"""What a run changes in its process, and puts back: the environment, logs, and the search path."""

import atexit
import gc
import importlib
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

# For a process that is ours alone, since TensorFlow reads these once and for good. With XLA's older
# CPU code generator the schemes compile in about half the time; a version without it ignores this.
OWN_PROCESS = {
    "XLA_FLAGS": "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters",
    "TF_CPP_MIN_LOG_LEVEL": "3",
    "TF_FORCE_GPU_ALLOW_GROWTH": "true",  # or the first process takes all of a GPU's memory
}


def own_process() -> None:
    """Set up a command's or a worker's process, where the user has not."""
    for name, value in OWN_PROCESS.items():
        os.environ.setdefault(name, value)
    atexit.register(gc.freeze)  # or Python takes a second to search the back end for garbage


def load_backend(module: str = "xlsim.core.ops") -> None:
    """Import a module that loads the back end, quietly unless TF_CPP_MIN_LOG_LEVEL is 0."""
    is_verbose = os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0"
    if module not in sys.modules:
        with nullcontext() if is_verbose else _held_stderr(), _no_collection():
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
    environment, known, writes = dict(os.environ), set(sys.modules), sys.dont_write_bytecode
    places = {str(folder.absolute()) for folder in folders}
    added = sorted(places - set(sys.path), key=str(Path.cwd()).__eq__)
    sys.path += added
    sys.dont_write_bytecode = True  # a cached module hides an edit within the same second
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = writes
        sys.path[:] = [place for place in sys.path if place not in added]
        for name in set(sys.modules) - known:
            file, top = (
                getattr(sys.modules[name], "__dict__", {}).get("__file__"),
                name.split(".")[0],
            )
            starts = tuple(
                f"{Path(place, top)}{end}" for place in places for end in (os.sep, ".py")
            )
            if file and top != "xlsim" and top not in known and file.startswith(starts):
                del sys.modules[name]
        logging.getLogger("tensorflow").removeFilter(_is_not_of_retracing)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)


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
def _no_collection() -> Iterator[None]:
    """Pause the garbage collector, which takes a quarter of the time of the back end's import."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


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
