"""Change a config as plain data, by dotted keys."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from xlsim.core.quantities import check_units_of_list, expand_range, is_range
from xlsim.io.yaml_file import Document, Keys, parse_yaml


def copied(data: Any) -> Any:
    """Copy the mappings and lists of a config, but not the objects in them."""
    if type(data) is list or isinstance(data, range):
        return [copied(item) for item in data]
    if isinstance(data, Mapping):
        return {key: copied(value) for key, value in data.items()}
    return data.item() if isinstance(data, np.generic) else data


def split_key(data: Any, key: str) -> tuple[str, ...]:
    """Split a dotted key; a swept key, or a name in `data` such as "v1.2", keeps its dots."""
    if not isinstance(data, dict):
        return tuple(key.split("."))
    names = [name for name in data if f"{key}.".startswith(f"{name}.")]
    first = max(names, key=len, default=key.partition(".")[0])
    if first == key:
        return (key,)
    rest = key[len(first) + 1 :]
    if first == "sweep":
        return first, rest
    return first, *split_key(data.get(first), rest)


def value_at(data: Any, keys: tuple[str, ...]) -> Any:
    """Return what some keys lead to, or None. A user's part has its settings under options."""
    for key in keys:
        if not isinstance(data, dict):
            return None
        data = data[key] if key in data else value_at(data.get("options"), (key,))
    return data


def changed(document: Document, changes: Mapping[str, Any], origin: str) -> Document:
    """Return a copy with dotted keys set. Setting a swept key sweeps it over that value alone."""
    result = Document(document.name, copied(document.data), dict(document.origins), document.folder)
    for key, value in changes.items():
        sweep = result.data.get("sweep")
        if isinstance(sweep, dict) and key in sweep:
            _set(result, ("sweep", key), [value], origin)
        else:
            _set(result, split_key(result.data, key), value, origin)
    return result


def _set(document: Document, keys: tuple[str, ...], value: Any, origin: str) -> None:
    """Set a value in place, make any mappings above it, and note where it came from."""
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
    parent[keys[-1]] = copied(value)
    for replaced in [path for path in document.origins if path[: len(keys)] == keys]:
        del document.origins[replaced]
    document.origins[keys] = origin


def with_settings(document: Document, settings: Iterable[str], trials: int | None) -> Document:
    """Apply the command line's `--set KEY=VALUE` and `--trials`, and check the units of lists."""
    if not isinstance(document.data, dict):
        raise ValueError(f"{document.name}: a config is a mapping, such as schemes: {{...}}")
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        origin = f"--set {setting}"
        if not (key and equals and text):
            raise ValueError(f"{origin}: expected KEY=VALUE, such as users.distance=75")
        document = changed(document, {key: parse_yaml(text, origin, key).data}, origin)
    if trials is not None:
        document = changed(document, {"trials": trials}, "--trials")
    _check_lists(document, document.data, ())
    return document


def _check_lists(document: Document, value: Any, keys: Keys) -> None:
    """Object to any list in a value, which `keys` lead to, whose values may share one unit."""
    if isinstance(value, dict) and not is_range(value):
        for key, item in value.items():
            _check_lists(document, item, (*keys, key))
    elif isinstance(value, list | tuple):
        dotted = ".".join(key for key in keys if isinstance(key, str))
        is_site = dotted.endswith(("sites", "sites.positions"))  # three lengths, and then angles
        for of_one_kind in (value[:3], value[3:]) if is_site else (value,):
            check_units_of_list(f"{document.locate(keys)}: {dotted}", of_one_kind)
        for index, item in enumerate(value):
            _check_lists(document, item, (*keys, index))


def at_point(document: Document, point: Mapping[str, Any]) -> Document:
    """Return the config of one sweep point, without its sweep."""
    data = {key: value for key, value in document.data.items() if key != "sweep"}
    origins = {keys: where for keys, where in document.origins.items() if keys[0] != "sweep"}
    result = Document(document.name, copied(data), origins, document.folder)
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
        if isinstance(values, list | tuple) and values:
            first[key] = values[0]
    result = at_point(document, first)
    result.data["sweep"] = sweep
    result.origins = document.origins | result.origins
    return result
