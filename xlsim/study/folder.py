"""A result folder: whose it is, and who may write to it."""

import datetime
import importlib.metadata
import json
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import yaml
from pydantic import BaseModel

import xlsim
from xlsim.study.files import PARTIAL_SUFFIX, write_text

FORMAT = 1
RECORD = "run.json"

_RESULTS = ("chunks/*/*.npz", "summary.csv", "*.png", "*.pdf")
_LIBRARIES = ("keras", "numpy", "tensorflow", "torch", "sionna", "sionna-no-rt", "dask")


def read_record(folder: Path) -> dict[str, Any]:
    """Return the contents of a folder's run.json.

    Raises:
        ValueError: The folder holds no results, or they are damaged or of a newer format.
    """
    path = folder / RECORD
    if not path.is_file():
        inside = [str(found.parent) for found in sorted(folder.glob(f"*/{RECORD}"))]
        hint = f"; did you mean {' or '.join(inside)}?" if inside else ""
        raise ValueError(f"{folder} is not a result folder: it has no {RECORD}{hint}")
    try:
        record = json.loads(path.read_bytes())
        version = record["format"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged or was not written by xlsim: {error}") from None
    if version != FORMAT:
        raise ValueError(
            f"{path} has format {version} and xlsim {xlsim.__version__} reads format {FORMAT}; "
            "upgrade xlsim"
        )
    return record


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """Replace a folder's run.json."""
    write_text(folder / RECORD, json.dumps(record, indent=1) + "\n")


def identify(config: BaseModel) -> dict[str, Any]:
    """Return all that decides a config's numbers, apart from how many drops there are."""
    values = config.model_dump(
        mode="json", exclude={"trials"}, exclude_none=True, context="identity"
    )
    return {"xlsim": xlsim.__version__} | values


@contextmanager
def claim(
    folder: Path, config: BaseModel, identity: dict[str, Any], **entries: Any
) -> Iterator[dict[str, Any]]:
    """Lock a folder for one config, and yield its record, to which `entries` are added.

    The caller may add to `record["runs"][-1]`, which is saved when the block ends.

    Raises:
        ValueError: The folder is in use, or holds files that are not this config's.
    """
    check_owner(folder, identity)
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"{folder} is in use by another run; wait, or choose another --out"
        ) from None
    try:
        runs = check_owner(folder, identity)  # again: another run may have come and gone
        for leftover in folder.glob(f"**/.*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        started = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        run: dict[str, Any] = {"started": started, "versions": _versions()}
        record = {"format": FORMAT, **entries, "identity": identity, "runs": [*runs, run]}
        write_record(folder, record)
        resolved = config.model_dump(mode="json", exclude_none=True)
        write_text(
            folder / "config.yaml",
            yaml.safe_dump(resolved, sort_keys=False, allow_unicode=True, default_flow_style=None),
        )
        try:
            yield record
        finally:
            if ops := sys.modules.get("xlsim.core.ops"):
                run.setdefault("backend", getattr(ops, "BACKEND", None))
            with suppress(OSError):  # only the times are lost, and a first error stays visible
                write_record(folder, record)
    finally:
        lock.release()


def check_owner(folder: Path, identity: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the earlier runs of this config in a folder, refusing one that holds anything else."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder; choose another --out")
    if not (folder / RECORD).exists():
        if found := _first_match(folder, (*_RESULTS, "config.yaml")):
            raise ValueError(
                f"{folder} holds {found.name} but no {RECORD}, so xlsim will not write there; "
                "choose another --out"
            )
        return []
    record = read_record(folder)
    difference = next(_differences(record["identity"], json.loads(json.dumps(identity))), None)
    if difference is None:
        return record["runs"]
    if _first_match(folder, _RESULTS):
        raise ValueError(
            f"{folder} holds the results of another config ({difference}); "
            "choose another --out, or delete the folder"
        )
    return []  # a run that failed before its first result


def _first_match(folder: Path, patterns: tuple[str, ...]) -> Path | None:
    return next((path for pattern in patterns for path in folder.glob(pattern)), None)


def _differences(stored: Any, wanted: Any, key: str = "") -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for name in stored | wanted:
            yield from _differences(stored.get(name), wanted.get(name), f"{key}.{name}")
    elif stored != wanted:
        there, here = ("not set" if x is None else f"{x!s:.80}" for x in (stored, wanted))
        yield f"{key[1:]} is {there} there and {here} here"


def _versions() -> dict[str, str]:
    versions = {"xlsim": xlsim.__version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return versions
