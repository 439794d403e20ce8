"""A result folder: its record, whose it is, and its migration from earlier formats."""

import datetime
import importlib.metadata
import json
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

import xlsim
from xlsim.io.yaml_file import Document
from xlsim.study.config import changes, schema, sweep
from xlsim.study.results.files import PARTIAL_SUFFIX, locked, write_text

FORMAT = 2
RECORD = "run.json"

_RESULTS = ("chunks/*/*.npz", "summary.csv", "*.png", "*.pdf")
_LIBRARIES = ("keras", "numpy", "tensorflow", "torch", "sionna", "sionna-no-rt", "dask")


def read_record(folder: Path) -> dict[str, Any]:
    """Return the contents of a folder's run.json. One of format 1 gets the blocks of format 2.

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
    if version not in (1, FORMAT):
        raise ValueError(
            f"{path} has format {version} and xlsim {xlsim.__version__} reads formats 1 to "
            f"{FORMAT}; upgrade xlsim"
        )
    if version == 1 and (study := record.get("study")):
        points = range(len(study["trials"]))
        _one_block_a_point(record, [[f"{i} {name}" for name in study["schemes"]] for i in points])
    return record


def _one_block_a_point(record: dict[str, Any], series: list[list[str]]) -> None:
    record["study"]["series"] = series
    record["blocks"] = {f"{index:04d}": {"series": names} for index, names in enumerate(series)}


def _migrate(record: dict[str, Any], kind: type[schema.Scenario]) -> None:
    """Name the series of a format 1 record by their settings. No chunk is touched."""
    old = {k: x for k, x in record["identity"].items() if k not in ("xlsim", "order", "code")}
    if "study" in record:
        expanded = sweep.expand(schema.read(schema.Study, Document(RECORD, old)))
        record["identity"] = expanded.identity
        _one_block_a_point(record, expanded.series)
    else:
        record["identity"] = schema.read(kind, Document(RECORD, old)).written(identity=True)


def owned_record(folder: Path, config: schema.Scenario, identity: dict[str, Any]) -> dict[str, Any]:
    """Return the record to which a config may add, refusing a folder that holds anything else."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder; choose another --out")
    if not (folder / RECORD).exists():
        if found := _first_match(folder, (*_RESULTS, "config.yaml")):
            raise ValueError(
                f"{folder} holds {found.name} but no {RECORD}, so xlsim will not write there; "
                "choose another --out"
            )
        return {}
    record = read_record(folder)
    if not _first_match(folder, _RESULTS):
        return {}  # a run that failed before its first result
    try:
        if record["format"] == 1:
            _migrate(record, type(config))
        stored, wanted = _comparable(record["identity"], identity)
        difference = next(_differences(stored, wanted), None)
    except ValueError as error:
        difference = str(error)
    if difference:
        rename = "give that scheme a new name, " * difference.startswith("schemes.")
        raise ValueError(
            f"{folder} holds the results of another config ({difference}); "
            f"{rename}choose another --out, or delete the folder"
        )
    return record


@contextmanager
def claim(
    folder: Path, config: schema.Scenario, identity: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    """Lock a folder for a config, and yield its record. Nothing is written before `begin`."""
    owned_record(folder, config, identity)
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        record = owned_record(folder, config, identity)  # another run may have come and gone
        earlier = len(record.setdefault("runs", []))
        record["identity"] = identity
        try:
            yield record
        finally:
            if len(record["runs"]) > earlier:
                with suppress(OSError):  # only the times are lost, and a first error stays visible
                    _write_record(folder, record)


def begin(folder: Path, record: dict[str, Any], config: dict[str, Any]) -> dict[str, Any]:
    """Write down a claimed folder's new run, and return its entry, to which times may be added."""
    for leftover in folder.glob(f"**/.*{PARTIAL_SUFFIX}"):
        leftover.unlink()
    started = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    backend = sys.modules["xlsim.core.ops"].BACKEND
    record["runs"].append({"started": started, "versions": _versions(), "backend": backend})
    record["format"] = FORMAT
    _write_record(folder, record)
    text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True, default_flow_style=None)
    write_text(folder / "config.yaml", text)
    return record["runs"][-1]


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    write_text(folder / RECORD, json.dumps({"format": FORMAT} | record, indent=1) + "\n")


def _first_match(folder: Path, patterns: tuple[str, ...]) -> Path | None:
    return next((path for pattern in patterns for path in folder.glob(pattern)), None)


def _comparable(*identities: dict[str, Any]) -> list[dict[str, Any]]:
    """Return two identities without the keys that either sweeps, and the schemes that one lacks."""
    pair = json.loads(json.dumps(identities))
    swept = [keys for identity in pair for keys in identity.pop("swept", ())]
    common = pair[0]["schemes"].keys() & pair[1]["schemes"].keys()
    for identity in pair:
        identity["schemes"] = {name: identity["schemes"][name] for name in sorted(common)}
        for *path, key in swept:
            if isinstance(parent := changes.value_at(identity, tuple(path)), dict):
                parent.pop(key, None)
                parent.setdefault("options", {}).pop(key, None)
    return pair


def _differences(stored: Any, wanted: Any, key: str = "") -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for name in stored | wanted:
            yield from _differences(stored.get(name), wanted.get(name), f"{key}.{name}")
    elif stored != wanted:
        is_a_figures_list = key.count(".") == 1 and all(
            isinstance(x, list) for x in (stored, wanted)
        )
        if not (is_a_figures_list and all(value in wanted for value in stored)):
            there, here = ("not set" if x is None else f"{x!s:.80}" for x in (stored, wanted))
            yield f"{key[1:]} is {there} there and {here} here"


def _versions() -> dict[str, str]:
    versions = {"xlsim": xlsim.__version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions
