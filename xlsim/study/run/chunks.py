"""Simulate one chunk with the public layers. This is all that a worker runs.

The channel is one stage and each scheme another. Compiled stages are kept, and positions and
powers are their arguments, so a sweep compiles again only what it really changes.
"""

import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

import xlsim
from xlsim.geometry.siting import in_network, misplacement
from xlsim.study.catalogue import Spec
from xlsim.study.config.schema import Study
from xlsim.study.inputs.drops import Drops, generated
from xlsim.study.run import band, system
from xlsim.study.run.process import load_backend

Arrays = dict[str, np.ndarray]

_Maker = Callable[[], tuple[Callable[..., Any], list[Any]]]

_PER_USER = ("sinr", "signal", "intra_interference", "inter_interference", "power", "flagged")
_STORED = (*_PER_USER, "groups", "sum_rate", "num_groups", "num_slots")
COSTS = ("entries", "rf_chains", "consumed_power", "energy_efficiency")
_MAX_KEPT = 256
_SUBCARRIER_STRIDE = 2**32  # between the numbers that one drop has on two subcarriers

_kept: dict[Hashable, Any] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Chunk:
    """Some drops of some schemes at one sweep point, with their part of the user's files.

    Attributes:
        run: Names the run. The stages of a user's own parts serve no other.
        most_compiled: For each scheme, and under None the channel: the stages that fit in this
            process, since XLA never frees one. 0 if this one is too short to gain.
        is_trial: It only checks the code, so of a network's slots the first will do.
    """

    label: str
    config: Study
    drops: range
    given: Drops
    batch_size: int
    threads: int
    run: str
    most_compiled: dict[str | None, float]
    is_trial: bool = False


@dataclass
class Outcome:
    """A chunk's results `[drops, schemes, ...]`. A batch that compiles counts as compiling."""

    arrays: Arrays = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    compile_seconds: float = 0.0
    run_seconds: float = 0.0
    compilations: int = 0


class _Stage:
    """A function of some parts, which is compiled if they and the memory allow."""

    num_compiled = 0

    def __init__(self, function: Callable[..., Any], layers: list[Any], name: str) -> None:
        self.eager, self.name = function, name
        self.fast: Callable[..., Any] | None = None
        self.compilable = bool(layers) and all(getattr(x, "compilable", True) for x in layers)

    def __call__(self, most_compiled: float, outcome: Outcome, *arguments: Any) -> Any:
        from xlsim.core import ops

        if not most_compiled:
            with ops.uncompiled():
                return self.eager(*arguments)
        if self.fast:
            return self.fast(*arguments)
        if not self.compilable or _Stage.num_compiled >= most_compiled:
            return self.eager(*arguments)
        outcome.compilations += 1
        fast = xlsim.compile(self.eager)
        try:
            result = fast(*arguments)
        except Exception:
            # Eagerly a real fault has a clear message, and a part written in NumPy just works.
            result, self.compilable = self.eager(*arguments), False
            outcome.warnings.append(f"{self.name} cannot be compiled, so it runs more slowly")
            return result
        self.fast, _Stage.num_compiled = fast, _Stage.num_compiled + 1
        return result


def simulate(chunk: Chunk) -> Outcome:
    """Return the results of a chunk.

    Raises:
        ValueError: A layer refuses its input; the message names the point and the scheme.
    """
    config, drops, batches = chunk.config, chunk.given, []
    with _lock:
        load_backend("xlsim.link" if config.throughput else "xlsim.core.ops")
    outcome, started = Outcome(), time.perf_counter()
    try:
        if drops.positions is None and drops.h is None:
            positions, clusters = generated(config, len(chunk.drops), chunk.drops.start)
            with in_network(len(config.arrays) > 1):
                outcome.warnings += filter(None, [misplacement(config.geometry, positions)])
            drops = Drops(positions, clusters)
        # XLA compiles and runs a stage of this size on one core, so schemes go side by side.
        with ThreadPoolExecutor(chunk.threads) as pool:
            each = pool.map if chunk.threads > 1 else map
            for start in chunk.drops[:: chunk.batch_size]:
                compilations, batch_started = outcome.compilations, time.perf_counter()
                batches.append(
                    (_networks if config.is_system else _batch)(chunk, drops, start, outcome, each)
                )
                if outcome.compilations > compilations:
                    outcome.compile_seconds += time.perf_counter() - batch_started
    except ValueError as error:
        raise ValueError(f"at {chunk.label}: {error}" if chunk.label else str(error)) from error
    arrays = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    pilot_share = arrays.pop("pilot_share", None)
    if config.throughput and pilot_share is not None:
        adaptation, sinr = _keep(config.throughput.key, config.throughput.build), arrays["sinr"]
        link = adaptation(sinr.reshape(-1, sinr.shape[-1]), arrays["num_slots"].ravel())
        arrays |= {name: values.reshape(sinr.shape) for name, values in link.items()}
        arrays["throughput"] *= 1 - pilot_share[..., None]
    outcome.arrays = arrays
    outcome.run_seconds = time.perf_counter() - started - outcome.compile_seconds
    return outcome


def channel_parts(config: Study) -> list[Spec]:
    """Return the parts that are compiled into the channel's stage."""
    return [part for part in config.parts() if part is not config.users]


def _keep(key: Hashable, make: Callable[[], Any]) -> Any:
    """Return what was made for a key, forgetting the least recently used beyond a limit."""
    with _lock:
        _kept[key] = _kept.pop(key) if key in _kept else make()
        if len(_kept) > _MAX_KEPT:
            del _kept[next(iter(_kept))]
        return _kept[key]


def _stage(chunk: Chunk, parts: list[Spec], inputs: Any, make: _Maker) -> _Stage:
    """Return the stage of some parts. `make` gives its function and its layers."""
    own = [part.name for part in parts if part.is_own]
    code = [part.code and part.code.digest for part in parts]
    pose = chunk.config.geometry.position, chunk.config.geometry.orientation  # estimators get it
    key = (*(part.key for part in parts), *code, inputs, pose, chunk.run if own else None)
    return _keep(key, lambda: _Stage(*make(), " or ".join(own) or "a stage"))


def _batch(
    chunk: Chunk, drops: Drops, start: int, outcome: Outcome, each: Callable[..., Any]
) -> Arrays:
    """Simulate a batch. A short one is padded with its last drop, to keep the compiled shape."""
    count = min(chunk.batch_size, chunk.drops.stop - start)
    rows = np.minimum(np.arange(chunk.batch_size), count - 1)
    drops = drops.take(start - chunk.drops.start + rows)
    carriers = [None] if drops.h is None else drops.h.swapaxes(0, 1)
    if len(carriers) > 1:
        outcome.warnings += band.doubts(chunk.config, len(carriers))
    arrays = band.average(
        _subcarrier(chunk, Drops(drops.positions, drops.groups, h), start, index, outcome, each)
        for index, h in enumerate(carriers)
    )
    if drops.positions is not None:
        arrays["positions"] = drops.positions
    return {name: values[:count] for name, values in arrays.items()}


def _networks(chunk: Chunk, drops: Drops, start: int, *_: Any) -> Arrays:
    """Simulate one drop of each scheme's network."""
    config, positions = chunk.config, drops.take(np.array([start - chunk.drops.start])).positions
    shared = [x.key for x in channel_parts(config)]
    key = *shared, *config.arrays, str(config.wrap), config.tx_power, config.noise, chunk.run
    networks = {
        name: _keep((*key, *(part.key for part in x.parts)), partial(system.network, config, x))
        for name, x in config.schemes.items()
    }
    adaptation = config.throughput and _keep(config.throughput.key, config.throughput.build)
    arrays = system.one_drop(config, networks, positions, start, adaptation, chunk.is_trial)
    return arrays | {"positions": np.asarray(positions)}


def _subcarrier(
    chunk: Chunk, drops: Drops, start: int, index: int, outcome: Outcome, each: Callable[..., Any]
) -> Arrays:
    """Score all schemes on one subcarrier, which has random numbers of its own."""
    first, schemes = np.int64(start + index * _SUBCARRIER_STRIDE), chunk.config.schemes
    h, estimate = _channel(chunk, drops, first, outcome)

    def score(name: str) -> Arrays:
        try:
            return _score(chunk, name, drops, (h, estimate, first), outcome)
        except ValueError as error:
            where = f"in the batch from drop {start}{f', subcarrier {index}' * bool(index)}"
            raise ValueError(f"scheme {name}, {where}: {error}") from error

    results = list(each(score, schemes))
    return {name: np.stack([r[name] for r in results], axis=1) for name in results[0]}


def _channel(chunk: Chunk, drops: Drops, first_drop: Any, outcome: Outcome) -> tuple[Any, Any]:
    """Return the true channel, and what all schemes believe if that differs."""
    from xlsim.chain.observe import observe
    from xlsim.core import ops
    from xlsim.estimation.base import exact

    config, h = chunk.config, drops.h

    def make() -> tuple[Callable[..., Any], list[Any]]:
        channel = None if config.channel.name == "file" else config.channel.build()
        estimator = config.estimate.build() if config.estimate else None

        def stage(positions: Any, h: Any, first_drop: Any, noise: Any) -> tuple[Any, Any]:
            if channel is not None:
                h = channel(positions, first_drop=first_drop)
            if estimator is None:
                return h, None
            truth = exact(ops.convert(h), positions)
            return h, observe([estimator], truth, first_drop, config.geometry, noise)

        layers = [x for x in (channel, estimator) if x is not None]
        if odd := [x for x in layers if x.precision != config.precision]:
            name = type(odd[0]).__name__
            raise ValueError(f"the precision is {config.precision}, but not that of {name}")
        return stage, layers

    if h is not None:
        h = h.astype(np.complex64 if config.precision == "single" else np.complex128, copy=False)
    shapes = tuple(None if x is None else x.shape for x in (drops.positions, h))
    stage = _stage(chunk, channel_parts(config), shapes, make)
    noise = np.float64(config.noise)
    return stage(chunk.most_compiled[None], outcome, drops.positions, h, first_drop, noise)


def _score(chunk: Chunk, name: str, drops: Drops, shared: Any, outcome: Outcome) -> Arrays:
    """Return one scheme's results for a batch, from the channel, estimate and first drop."""
    from xlsim.chain.observe import observe
    from xlsim.core import ops
    from xlsim.estimation.base import exact

    scheme, cost = chunk.config.schemes[name], chunk.config.cost

    def make() -> tuple[Callable[..., Any], list[Any]]:
        model = chunk.config.downlink(scheme, whole=False)
        estimators, array = [part.build() for part in scheme.estimators], chunk.config.geometry
        call = partial(xlsim.cost, model, power_model=cost.build()) if cost else model

        def stage(positions: Any, groups: Any, powers: Any, h: Any, known: Any, first: Any) -> Any:
            if estimators:
                h = ops.convert(h)
                known = observe(estimators, known or exact(h, positions), first, array, powers[1])
            levels = {"tx_power": powers[0], "noise_power": powers[1]}
            return call(positions, groups, h=h, estimate=known, first_drop=first, **levels)

        return stage, [model, *estimators]

    groups = drops.groups if scheme.grouping == "clusters" else None
    powers = np.array([chunk.config.tx_power, chunk.config.noise])
    arguments = (drops.positions, groups, powers, *shared)
    inputs = (*(x is None for x in arguments), tuple(shared[0].shape), chunk.config.precision)
    inputs += tuple(None if x is None else tuple(x.shape) for x in shared[1] or ())
    stage = _stage(chunk, scheme.parts, (inputs, cost and cost.key), make)
    output = stage(chunk.most_compiled[name], outcome, *arguments)
    results = {key: xlsim.to_numpy(output[key]) for key in _STORED + COSTS * bool(cost)}
    results["pilot_share"] = xlsim.to_numpy(output.get("pilot_share", 0 * output["sum_rate"]))
    if not xlsim.to_numpy(output["valid"]).all() or np.isnan(results["sinr"]).any():
        stage.eager(*arguments)  # XLA cannot raise; this does, with the cause
        drop = np.isnan(results["sinr"]).any(axis=1).argmax()
        raise ValueError(f"drop {drop} of the batch has no valid SINR; are the beams finite?")
    return results
