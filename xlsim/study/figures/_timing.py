"""Time functions side by side, so that their ratios hold on a machine whose speed drifts."""

import statistics
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import xlsim
from xlsim.study.config.schema import Scenario
from xlsim.study.inputs.drops import generated
from xlsim.study.run.plan import BATCH_ENTRIES


def side_by_side(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Return each call's median seconds. They take turns, after two rounds that warm them up."""
    from xlsim.core import ops

    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(2 + rounds):
        for name, call in calls.items():
            started = time.perf_counter()
            call()
            ops.synchronise()
            seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(times[2:]) for name, times in seconds.items()}


def usable_form(beams: Any) -> Any:
    """Return what a base station needs to send: the Kronecker factors if any, else the matrix."""
    if hasattr(beams, "vertical"):
        return beams.vertical, beams.horizontal, beams.mixing
    return beams.matrix()


def precoder_seconds(scenario: Scenario, rounds: int) -> dict[str, float]:
    """Return each scheme's compiled time per drop from the channel to beams, with all its parts."""
    from xlsim.chain.observe import observe
    from xlsim.estimation.base import exact

    models = {name: scenario.downlink(scheme) for name, scheme in scenario.schemes.items()}
    entries = generated(scenario, 1)[0].shape[1] * scenario.geometry.num_elements
    batch_size = min(max(1, BATCH_ENTRIES // entries), 200)
    positions, clusters = generated(scenario, batch_size)
    h = scenario.channel.build()(positions)

    def design(layers: list[Any], h: Any, positions: Any, groups: Any) -> Any:
        precoder, scheduler, *estimators = layers
        known = observe(estimators, exact(h, positions), 0, scenario.geometry, scenario.noise)
        schedule = scheduler and scheduler(known.positions, groups=groups)
        return usable_form(precoder.beams(*known[:2], schedule, scenario.noise, scenario.tx_power))

    calls = {}
    for name, scheme in scenario.schemes.items():
        layers = [models[name].precoder, models[name].scheduler]
        layers += [part.build() for part in scheme.estimators]
        arguments = h, positions, clusters if scheme.grouping == "clusters" else None
        function: Callable[..., Any] = partial(design, layers)
        function(*arguments)  # eagerly first, where bad input gets its error
        if all(layer is None or layer.compilable for layer in layers):
            function = xlsim.compile(function)
        calls[name] = partial(function, *arguments)
    return {name: seconds / batch_size for name, seconds in side_by_side(calls, rounds).items()}
