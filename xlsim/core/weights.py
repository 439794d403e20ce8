"""Rebuild the layers inside a layer, so that saved weights have a place to go.

Keras makes a layer's weights at its first call. It restores a saved layer without calling it, and
skips the weights of any inner layer that is then still unbuilt.
"""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from xlsim.core.internals import sublayers


def inside(layer: Any) -> Iterator[Any]:
    """The layers within a layer, at any depth."""
    for child in sublayers(layer):
        yield child
        yield from inside(child)


def unbuilt(layer: Any) -> list[Any]:
    """The layers within a layer that may yet make weights."""
    return [x for x in inside(layer) if getattr(x, "may_make_weights", not x.built)]


def build_configs(layer: Any) -> list[dict[str, Any]]:
    """How each layer within a layer was built."""
    return [
        {"own": child.get_build_config(), "inside": build_configs(child)}
        for child in sublayers(layer)
    ]


def build_inside(layer: Any, configs: list[dict[str, Any]]) -> None:
    """Build the layers within a layer as ``build_configs`` found them."""
    for child, config in zip(sublayers(layer), configs, strict=False):
        if config["own"] and not child.built:
            with building_from_outside_in():
                child.build_from_config(config["own"])
        build_inside(child, config["inside"])


@contextlib.contextmanager
def building_from_outside_in() -> Iterator[None]:
    """A scope in which Keras does not warn that a layer is built before those within it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(unbuilt state|cannot be built automatically)")
        yield
