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
        series = [[f"{point} {scheme}" for scheme in study["schemes"]] for point in points]
        _one_block_a_point(record, series)
    return record


def _one_block_a_point(record: dict[str, Any], series: list[list[str]]) -> None:
    """Describe the chunks of format 1, where each point has one block with all schemes."""
    record["study"]["series"] = series
    record["blocks"] = {f"{index:04d}": {"series": names} for index, names in enumerate(series)}


def _migrate(record: dict[str, Any], kind: type[schema.Scenario]) -> None:
    """Name the series of a format 1 record by their settings. No chunk is touched."""
    not_settings = ("xlsim", "order", "code")
    old = {key: value for key, value in record["identity"].items() if key not in not_settings}
    if "study" in record:
        expanded = sweep.expand(schema.read(schema.Study, Document(RECORD, old)))
        record["identity"] = expanded.identity
        _one_block_a_point(record, expanded.series)
    else:
        record["identity"] = schema.read(kind, Document(RECORD, old)).written(identity=True)


def owned_record(folder: Path, config: schema.Scenario, identity: dict[str, Any]) -> dict[str, Any]:
    """Return the record to which a config may add, or {} for a folder without results.

    Args:
        identity: The settings that decide the config's numbers.

    Raises:
        ValueError: The folder holds anything else than results of these settings.
    """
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
        stored = _comparable(record["identity"], identity)
        wanted = _comparable(identity, record["identity"])
        difference = next(_differences(stored, wanted), None)
    except ValueError as error:
        difference = str(error)
    if difference:
        rename = "give that scheme a new name, " if difference.startswith("schemes.") else ""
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
        num_earlier_runs = len(record.setdefault("runs", []))
        record["identity"] = identity
        try:
            yield record
        finally:
            if len(record["runs"]) > num_earlier_runs:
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


def _comparable(identity: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    """Return an identity without what may grow: keys that either sweeps, schemes that one lacks."""
    settings = json.loads(json.dumps(identity))  # a deep copy, with the types of a stored one
    swept = [*settings.pop("swept", ()), *other.get("swept", ())]
    common = settings["schemes"].keys() & other["schemes"].keys()
    settings["schemes"] = {name: settings["schemes"][name] for name in sorted(common)}
    for *path, key in swept:
        parent = changes.value_at(settings, tuple(path))
        if isinstance(parent, dict):
            parent.pop(key, None)
            parent.setdefault("options", {}).pop(key, None)  # where a user's part has its settings
    return settings


def _differences(stored: Any, wanted: Any, path: tuple[str, ...] = ()) -> Iterator[str]:
    """Yield a clause for each setting that differs."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in stored | wanted:
            yield from _differences(stored.get(key), wanted.get(key), (*path, key))
        return
    # A list at the top holds a figure's points, such as its distances, and may gain more.
    is_list_of_points = len(path) == 1 and isinstance(stored, list) and isinstance(wanted, list)
    has_only_grown = is_list_of_points and all(value in wanted for value in stored)
    if stored != wanted and not has_only_grown:
        yield f"{'.'.join(path)} is {_shown(stored)} there and {_shown(wanted)} here"


def _shown(setting: Any) -> str:
    return "not set" if setting is None else f"{setting!s:.80}"


def _versions() -> dict[str, str]:
    versions = {"xlsim": xlsim.__version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions
