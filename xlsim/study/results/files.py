"""Write files so that each is either complete or not there, and keep two runs apart."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import psutil

PARTIAL_SUFFIX = ".partial"


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is wholly on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        error.filename = error.filename or str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as file:
        file.write(text.encode())


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder against other runs, or raise ValueError if one has it."""
    busy = f"{folder} is in use by another run; wait, or choose another --out"
    marker = None
    with (folder / ".lock").open("a") as file:
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise ValueError(busy) from None
        except (OSError, ImportError):  # Windows, and some file systems of clusters
            marker = _mark(folder / ".running", busy)
        try:
            yield
        finally:
            if marker:
                marker.unlink(missing_ok=True)


def _mark(marker: Path, busy: str) -> Path:
    """Create a file that names this process. One that a dead process left here is taken over."""
    host, owner = socket.gethostname(), "an unknown process"
    with suppress(FileNotFoundError, ValueError):
        place, number = marker.read_text().split()
        owner = f"process {number} on {place}"
        if place == host and not psutil.pid_exists(int(number)):
            marker.unlink()
    try:
        with marker.open("x") as file:
            file.write(f"{host} {os.getpid()}")
    except FileExistsError:
        raise ValueError(f"{busy}. If that run, {owner}, was killed, delete {marker}") from None
    return marker
