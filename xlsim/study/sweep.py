"""Expand a study into its points, and say what identifies its numbers."""

import importlib.machinery
import importlib.util
import itertools
import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from xlsim.study import documents, folder
from xlsim.study.config import Study, from_document
from xlsim.study.inputs.text import digest

Label = float | int | str


@dataclass(frozen=True)
class Sweep:
    """The labels along each swept key, and a config for every point, the last key fastest."""

    axes: dict[str, list[Label]]
    points: list[Study]
    identity: dict[str, Any]


def expand(study: Study) -> Sweep:
    """Validate every point of a study.

    Raises:
        ValueError: A point is not a valid config, or a key is swept over one value twice.
    """
    points = [
        from_document(
            Study, documents.at_point(study.document, dict(zip(study.sweep, values, strict=True)))
        )
        for values in itertools.product(*study.sweep.values())
    ]
    axes, swept, stride = {}, {}, len(points)
    for key, written in study.sweep.items():
        stride //= len(written)
        along = points[::stride][: len(written)]
        keys = documents.split_key(along[0].document.data, key)
        axes[key] = _labels([_value(point, keys) for point in along], written)
        swept[key] = [_lookup(folder.identify(point), keys) for point in along]
        if repeated := [a for a, b in itertools.pairwise(sorted(axes[key])) if a == b]:
            where = study.document.locate(("sweep", key))
            raise ValueError(f"{where}: sweep.{key}: {repeated[0]} is given twice")

    custom = {s.precoder for point in points for s in point.schemes.values() if s.is_custom}
    identity = folder.identify(points[0]) | {
        "sweep": swept,
        "order": [*study.sweep, *study.schemes],  # chunks are stored in this order
        "code": {name: _source_digest(name, study.document.folder) for name in sorted(custom)},
    }
    return Sweep(axes, points, identity)


def _value(point: Study, keys: tuple[str, ...]) -> Any:
    value: Any = point
    for key in keys:
        value = dict(value).get(key) if isinstance(value, BaseModel | dict) else None
    return value


def _lookup(data: Any, keys: tuple[str, ...]) -> Any:
    for key in keys:
        data = data.get(key) if isinstance(data, dict) else None
    return data


def _labels(values: list[Any], written: list[Any]) -> list[Label]:
    """Return numbers in xlsim's units if all the values are numbers, and otherwise texts."""
    if all(type(value) in (int, float) for value in values):
        return values
    return [_text(value, original) for value, original in zip(values, written, strict=True)]


def _text(value: Any, written: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, str):
        return value
    if isinstance(value, bool | int | float):
        return json.dumps(value).removesuffix(".0")
    if isinstance(written, str):
        return written
    return json.dumps(written, default=str, ensure_ascii=False).replace('"', "")


def _source_digest(precoder: str, beside: Path | None) -> str | None:
    """Find a custom precoder's module without importing it, so that an edit to it is noticed.

    The config's folder and the current one are added to the end of the module search path.
    """
    for place in (beside, Path.cwd()):
        if place and str(place) not in sys.path:
            sys.path.append(str(place))
    top, *inner = precoder.split(".")[:-1]
    importlib.invalidate_caches()
    if top in sys.modules:
        spec = sys.modules[top].__spec__
    elif not (spec := importlib.util.find_spec(top)):
        raise ValueError(
            f"precoder {precoder}: there is no module {top!r}; "
            "install it, or put it beside the config"
        )
    for name in inner:
        places = spec and spec.submodule_search_locations
        spec = importlib.machinery.PathFinder.find_spec(name, list(places or ()))
    source = Path(spec.origin) if spec and spec.origin else None
    return f"sha256:{digest(source)}" if source and source.is_file() else None
