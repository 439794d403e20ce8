"""Expand a study into its points, and say what identifies its numbers."""

import itertools
import json
from dataclasses import dataclass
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
    grid = [
        dict(zip(study.sweep, x, strict=True)) for x in itertools.product(*study.sweep.values())
    ]
    points = [schema.read(Study, changes.at_point(study.document, point)) for point in grid]
    if len({point.is_system for point in points}) > 1:
        raise ValueError(f"{study.document.name}: all points or none must have sites or slots")
    axes, swept, stride = {}, [], len(points)
    for key, written in study.sweep.items():
        stride //= len(written)
        along = points[::stride][: len(written)]
        swept.append(changes.split_key(along[0].document.data, key))
        values = [changes.value_at(point.written(), swept[-1]) for point in along]
        axes[key] = _labels(values, written)
        if repeated := [a for a, b in itertools.pairwise(sorted(axes[key])) if a == b]:
            where = study.document.locate(("sweep", key))
            raise ValueError(f"{where}: sweep.{key}: {repeated[0]} is given twice")

    series = []
    for point in points:
        shared = point.written(identity=True)
        series.append([data_digest([shared, *x]) for x in shared.pop("schemes").items()])
    return Sweep(axes, points, points[0].written(identity=True) | {"swept": swept}, series)


def _labels(values: list[Any], written: list[Any]) -> list[Label]:
    """Return numbers in xlsim's units if all the values are numbers, and otherwise texts."""
    values = [
        plain(given) if None in (x, given) else x for x, given in zip(values, written, strict=True)
    ]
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
    return json.dumps(plain(written), ensure_ascii=False).replace('"', "")
