"""Expand a study into its points, and say what identifies its numbers."""

import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xlsim.io.digests import data_digest
from xlsim.study.catalogue import plain
from xlsim.study.config import changes, schema
from xlsim.study.config.schema import Study

Label = float | int | str


@dataclass(frozen=True)
class Sweep:
    """The labels along each swept key, and a config for every point, the last key fastest.

    Attributes:
        identity: The settings of the first point, and under "swept" the keys that vary.
        series: For each point and scheme, a name for the settings that decide its numbers.
    """

    axes: dict[str, list[Label]]
    points: list[Study]
    identity: dict[str, Any]
    series: list[list[str]]


def expand(study: Study) -> Sweep:
    """Check every point of a study.

    Raises:
        ValueError: A point is not a valid config, or a key is swept over one value twice.
    """
    points = []
    for values in itertools.product(*study.sweep.values()):
        point = dict(zip(study.sweep, values, strict=True))
        points.append(schema.read(Study, changes.at_point(study.document, point)))
    if len({point.is_system for point in points}) > 1:
        raise ValueError(f"{study.document.name}: all points or none must have sites or slots")

    axes, swept = {}, []
    stride = len(points)  # between two points that differ by one step of a key
    for key, typed in study.sweep.items():
        stride //= len(typed)
        along_key = points[: stride * len(typed) : stride]
        path = changes.split_key(points[0].document.data, key)
        checked = [changes.value_at(x.written(), path) for x in along_key]
        axes[key] = _labels(checked, _with_short_paths(path[-1], typed))
        _refuse_repeats(study, key, axes[key])
        swept.append(path)

    identity = points[0].written(identity=True) | {"swept": swept}
    return Sweep(axes, points, identity, [_series_names(point) for point in points])


def _series_names(point: Study) -> list[str]:
    """Return for each scheme a digest of its own settings and those that all schemes share."""
    shared = point.written(identity=True)
    schemes = shared.pop("schemes")
    return [data_digest([shared, name, settings]) for name, settings in schemes.items()]


def _refuse_repeats(study: Study, key: str, labels: list[Label]) -> None:
    for label, following in itertools.pairwise(sorted(labels)):
        if label == following:
            where = study.document.locate(("sweep", key))
            raise ValueError(f"{where}: sweep.{key}: {label} is given twice")


def _with_short_paths(key: str, typed: list[Any]) -> list[Any]:
    """Return a key's values with every file in them named as it would be on any machine."""
    paths: set[Path] = set()
    for value in typed:
        _map_paths(paths.add, key, value)
    return [_map_paths(lambda path: _short_path(path, paths), key, value) for value in typed]


def _map_paths(function: Callable[[Path], Any], key: str, value: Any) -> Any:
    """Apply a function to the paths in a key's value: `Path` objects, and texts under `file`."""
    if isinstance(value, dict):
        return {name: _map_paths(function, name, inner) for name, inner in value.items()}
    if isinstance(value, Path) or (key == "file" and isinstance(value, str)):
        return function(Path(str(value).replace("\\", "/")))
    return value


def _short_path(path: Path, paths: set[Path]) -> Path:
    """Return a relative path as it is, and of an absolute one the shortest end that is its own."""
    if path.is_absolute():
        for length in range(1, len(path.parts)):
            end = path.parts[-length:]
            if all(other.parts[-length:] != end for other in paths - {path}):
                return Path(*end)
    return path


def _labels(checked: list[Any], typed: list[Any]) -> list[Label]:
    """Return numbers in xlsim's units if all the values of a key are numbers, and else texts.

    Args:
        checked: The values as the points hold them. None where a point does not keep the key.
        typed: The values as the config has them.
    """
    values = [
        plain(as_typed) if value is None or as_typed is None else value
        for value, as_typed in zip(checked, typed, strict=True)
    ]
    if all(type(value) in (int, float) for value in values):
        return values
    return [_text(value, as_typed) for value, as_typed in zip(values, typed, strict=True)]


def _text(value: Any, typed: Any) -> str:
    if value is None:
        return "none"
    if isinstance(typed, Path):
        return typed.as_posix()
    if isinstance(value, str):
        return value
    if isinstance(value, bool | int | float):
        return json.dumps(value).removesuffix(".0")
    if isinstance(typed, str):
        return typed
    return json.dumps(plain(typed), ensure_ascii=False).replace('"', "").replace("\\\\", "/")
