"""Rebuild the layers inside a layer, so that saved weights have a place to go.

Keras makes a layer's weights at its first call. It restores a saved layer without calling it, and
skips the weights of any inner layer that is then still unbuilt.
"""

import warnings
from collections.abc import Iterator
from typing import Any


def inside(layer: Any) -> Iterator[Any]:
    """The layers within a layer, at any depth."""
    for child in layer._layers:
        yield child
        yield from inside(child)


def unbuilt(layer: Any) -> list[Any]:
    """The layers within a layer that may yet make weights. Those of xlsim make none."""
    return [x for x in inside(layer) if not (x.built or type(x).__module__.startswith("xlsim."))]


def build_configs(layer: Any) -> list[dict[str, Any]]:
    """How each layer within a layer was built."""
    return [
        {"own": child.get_build_config(), "inside": build_configs(child)} for child in layer._layers
    ]


def build_inside(layer: Any, configs: list[dict[str, Any]]) -> None:
    """Build the layers within a layer as ``build_configs`` found them."""
    for child, config in zip(layer._layers, configs, strict=False):
        if config["own"] and not child.built:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*(unbuilt state|cannot be built automatically)")
                child.build_from_config(config["own"])
        build_inside(child, config["inside"])
