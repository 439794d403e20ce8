"""Write files so that each is either complete or not there, and keep two runs apart."""

import os
import re
import socket
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import psutil

PARTIAL_SUFFIX = ".partial"

_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # no file has its name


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


def safe_names(names: Iterable[Any], length: int) -> dict[Any, str]:
    """Give each name a word of its own, fit to name a file anywhere or a MATLAB field."""
    words: dict[Any, str] = {}
    taken = set()  # in lower case, since some file systems ignore the case
    for name in dict.fromkeys(names):
        stem = re.sub(r"[^A-Za-z0-9]+", "_", unicodedata.normalize("NFKD", name))
        stem = stem.strip("_")[:length]
        if not stem[:1].isalpha() or _WINDOWS_DEVICE.fullmatch(stem):
            stem = f"x{stem}"
        word, number = stem, 1
        while word.lower() in taken:
            number += 1
            word = f"{stem}_{number}"
        words[name] = word
        taken.add(word.lower())
    return words


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder against other runs, or raise ValueError if one has it."""
    busy = f"{folder} is in use by another run; wait, or choose another --out"
    marker = None
    with (folder / ".lock").open("ab") as file:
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
    host = socket.gethostname()
    owner = "an unknown process"
    with suppress(FileNotFoundError, ValueError):
        owners_host, process_id = marker.read_text(encoding="utf-8").split()
        owner = f"process {process_id} on {owners_host}"
        if owners_host == host and not psutil.pid_exists(int(process_id)):
            marker.unlink()
    try:
        with marker.open("x", encoding="utf-8") as file:
            file.write(f"{host} {os.getpid()}")
    except FileExistsError:
        raise ValueError(f"{busy}. If that run, {owner}, was killed, delete {marker}") from None
    return marker
