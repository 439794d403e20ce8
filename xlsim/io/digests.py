"""Hashes of files and of settings, by which a result folder knows what made it."""

import functools
import hashlib
import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

UNREAD = "unread"

_SETTLED_SECONDS = 2  # a file system may give two edits within this time the same stamp
_QUICK_TO_READ = 1e7  # bytes
_most_read = ContextVar("most_read", default=math.inf)


@contextmanager
def skipping(size: float) -> Iterator[None]:
    """Within, a file of over `size` bytes is not read, and its digest is `UNREAD`."""
    token = _most_read.set(size)
    try:
        yield
    finally:
        _most_read.reset(token)


def file_digest(path: Path) -> str:
    """The SHA-256 of a file, which is read again only if it may have changed."""
    status = path.stat()
    if status.st_size > _most_read.get():
        return UNREAD
    is_fresh = time.time() - status.st_ctime < _SETTLED_SECONDS
    if is_fresh and status.st_size < _QUICK_TO_READ:
        return _sha256(path)
    return _cached_sha256(
        path, status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
    )


@functools.cache
def _cached_sha256(path: Path, *_version: int) -> str:
    return _sha256(path)


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def data_digest(data: Any) -> str:
    """A short hash of what JSON can hold, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]
