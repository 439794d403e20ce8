"""Change a config as plain data, and turn it into a validated model or a readable error."""

import copy
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from xlsim.core.quantities import expand_range
from xlsim.study.inputs.yaml_file import Document, Keys, parse_yaml

Model = TypeVar("Model", bound=BaseModel)

_MAX_ERRORS = 10
_CAUSES = {
    "missing": "is required",
    "model_type": "must be a mapping of keys to values",
    "dict_type": "must be a mapping of keys to values",
    "list_type": "must be a list such as [1, 2], or a range such as {linspace: [1, 2, 5]}",
    "too_short": "has too few entries",
}


def split_key(data: Any, key: str) -> tuple[str, ...]:
    """Split a dotted key; a swept key, or a name in `data` such as "v1.2", keeps its dots."""
    if not isinstance(data, dict):
        return tuple(key.split("."))
    names = [name for name in data if f"{key}.".startswith(f"{name}.")]
    first = max(names, key=len, default=key.partition(".")[0])
    if first == key:
        return (key,)
    rest = key[len(first) + 1 :]
    return (first, rest) if first == "sweep" else (first, *split_key(data.get(first), rest))


def changed(document: Document, changes: Mapping[str, Any], origin: str) -> Document:
    """Return a copy with dotted keys set. Setting a swept key sweeps it over that value alone."""
    result = Document(
        document.name, copy.deepcopy(document.data), dict(document.origins), document.folder
    )
    for key, value in changes.items():
        sweep = result.data.get("sweep")
        if isinstance(sweep, dict) and key in sweep:
            _set(result, ("sweep", key), [value], origin)
        else:
            _set(result, split_key(result.data, key), value, origin)
    return result


def _set(document: Document, keys: tuple[str, ...], value: Any, origin: str) -> None:
    parent = document.data
    for depth, key in enumerate(keys[:-1], start=1):
        if parent.get(key) is None:
            parent[key] = {}
            document.origins[keys[:depth]] = origin
        parent = parent[key]
        if not isinstance(parent, dict):
            raise ValueError(
                f"{origin}: {'.'.join(keys)}: {'.'.join(keys[:depth])} is a value and has no keys"
            )
    parent[keys[-1]] = value
    document.origins = {k: v for k, v in document.origins.items() if k[: len(keys)] != keys}
    document.origins[keys] = origin


def with_settings(document: Document, settings: Iterable[str], trials: int | None) -> Document:
    """Apply the command line's `--set KEY=VALUE` and `--trials`."""
    if not isinstance(document.data, dict):
        raise ValueError(f"{document.name}: a config is a mapping, such as schemes: {{...}}")
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        origin = f"--set {setting}"
        if not (key and equals and text):
            raise ValueError(f"{origin}: expected KEY=VALUE, such as users.distance=75")
        document = changed(document, {key: parse_yaml(text, origin).data}, origin)
    return document if trials is None else changed(document, {"trials": trials}, "--trials")


def at_point(document: Document, point: Mapping[str, Any]) -> Document:
    """Return the config of one sweep point, without its sweep."""
    data = {key: value for key, value in document.data.items() if key != "sweep"}
    origins = {keys: where for keys, where in document.origins.items() if keys[0] != "sweep"}
    result = Document(document.name, copy.deepcopy(data), origins, document.folder)
    for key, value in point.items():
        _set(result, split_key(result.data, key), value, document.locate(("sweep", key)))
    return result


def at_first_point(document: Document) -> Document:
    """Fill in the first value of each swept key, since a config may be valid only with them."""
    sweep = document.data.get("sweep")
    if not isinstance(sweep, dict):
        return document
    first = {}
    for key, values in sweep.items():
        try:
            values = expand_range(values)
        except ValueError:
            continue  # reported, with its line, when the sweep is validated
        if isinstance(values, list) and values:
            first[key] = copy.deepcopy(values[0])
    result = at_point(document, first)
    result.data["sweep"] = sweep
    result.origins = document.origins | result.origins
    return result


def validate(model: type[Model], document: Document) -> Model:
    """Return the model of a document.

    Raises:
        ValueError: With one line for each fault: its file and line, the key and the cause.
    """
    try:
        return model.model_validate(document.data, context={"folder": document.folder or Path()})
    except ValidationError as error:
        faults = [_explain(fault, document) for fault in error.errors()]
        raise ValueError("\n".join(faults[:_MAX_ERRORS])) from None


def _explain(fault: Any, document: Document) -> str:
    keys: Keys = tuple(key for key in fault["loc"] if key != "[key]")
    if error := fault.get("ctx", {}).get("error"):
        keys, cause = keys + getattr(error, "keys", ()), str(error)
    else:
        cause = _CAUSES.get(fault["type"]) or fault["msg"].replace("Input should", "must")
        if fault["type"] != "missing":
            cause += f", got {fault['input']!r:.80}"
    return ": ".join(filter(None, [document.locate(keys), ".".join(map(str, keys)), cause]))
