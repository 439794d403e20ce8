"""Simulate one drop of a study that has sites or slots, with the public layers."""

import dataclasses
import functools
from typing import Any

import numpy as np

import xlsim
from xlsim.core.copying import copy_part
from xlsim.geometry.base import AntennaArray
from xlsim.study.catalogue import Spec
from xlsim.study.config.schema import Study
from xlsim.study.config.scheme import Scheme

_SITE_STRIDE = 2**40  # between the seeds of two sites' channels


def network(config: Study, scheme: Scheme) -> Any:
    """Return a scheme's network. The sectors of a site share the seed of their channels."""
    if scheme.grouping == "clusters":
        raise ValueError("with sites or slots there are no clusters; use greedy or adaptive")
    sites = list(dict.fromkeys(x.position for x in config.arrays))

    def make(array: AntennaArray, part: Spec) -> Any:
        offset = _SITE_STRIDE * sites.index(array.position) * (part is config.channel)
        if part.instance is not None:
            return copy_part(part.instance, array=array, seed_offset=offset)
        supplied: dict[str, Any] = part.supplied | {"array": array}
        supplied |= {"seed": supplied["seed"] + offset} if offset else {}
        return dataclasses.replace(part, supplied=supplied).build()

    cells = [config.downlink(scheme, make=functools.partial(make, x)) for x in config.arrays]
    return xlsim.Network(cells, config.wrap)


def one_drop(
    config: Study,
    networks: dict[str, Any],
    positions: Any,
    drop: int,
    adaptation: Any,
    is_trial: bool,
) -> dict[str, np.ndarray]:
    """Return the results `[1, schemes, ...]`. A trial has only the first slot."""
    slots = config.slots.build() if config.slots else xlsim.Slots(1, seed=config.seed)
    shared = {"bandwidth": config.bandwidth, "adaptation": adaptation, "first_drop": drop}
    if len(networks) > 1:
        shared["h"] = next(iter(networks.values())).attach(positions, None, drop).channels()
    results = []
    for name, model in networks.items():
        own: dict[str, Any] = {"num_slots": 1} if is_trial else {}
        if not config.schemes[name].selector:
            own["fairness"] = None
        try:
            results.append(xlsim.simulate_slots(model, positions, slots.changed(**own), **shared))
        except ValueError as error:
            raise ValueError(f"scheme {name}, in drop {drop}: {error}") from error
    return {name: np.stack([x[name] for x in results], axis=1) for name in results[0]}
