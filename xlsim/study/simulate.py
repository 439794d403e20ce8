"""Simulate one chunk with the public layers. This is all that a worker runs.

The channel is one compiled stage and each scheme another. Stages are kept, and positions and
powers are their arguments, so a sweep compiles again only what it really changes.
"""

import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import xlsim
from xlsim.study import backend, build
from xlsim.study.config import Study
from xlsim.study.inputs.text import warn
from xlsim.study.sections import Scheme, Throughput
from xlsim.study.sources import Drops
from xlsim.study.store import Arrays

_STORED = (
    "sinr",
    "signal",
    "intra_interference",
    "inter_interference",
    "power",
    "flagged",
    "groups",
    "sum_rate",
    "num_groups",
    "num_slots",
)
_MAX_KEPT = 256

_kept: dict[Hashable, Any] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Chunk:
    """Some drops of one sweep point, with their part of the user's files."""

    point: int
    label: str
    config: Study
    drops: range
    batch_size: int
    threads: int
    given: Drops


@dataclass
class Outcome:
    """A chunk's results `[drops, schemes, ...]`. A batch that compiles counts as compiling."""

    backend: str
    arrays: Arrays = field(default_factory=dict)
    compile_seconds: float = 0.0
    run_seconds: float = 0.0
    compilations: int = 0


class _Stage:
    """A function that is compiled if it can be."""

    def __init__(self, function: Callable[..., Any], compilable: bool = True) -> None:
        self.eager = function
        self.fast = xlsim.compile(function) if compilable else function
        self.is_new = self.fast is not function

    def __call__(self, outcome: Outcome, *arguments: Any) -> Any:
        result = self.fast(*arguments)
        if self.is_new:
            outcome.compilations += 1
        self.is_new = False
        return result


def simulate(chunk: Chunk) -> Outcome:
    """Return the results of a chunk.

    Raises:
        ValueError: A layer refuses its input; the message names the point and the scheme.
    """
    with _lock:
        backend.load()
        if chunk.config.throughput:
            backend.load("xlsim.link")
    from xlsim.core import ops

    outcome, started = Outcome(ops.BACKEND), time.perf_counter()
    config, drops, batches = chunk.config, chunk.given, []
    try:
        if not (config.users.file or config.channel.file):
            drops = Drops(*build.drops(config, len(chunk.drops), chunk.drops.start))
        # XLA compiles and runs a stage of this size on one core, so schemes go side by side.
        with ThreadPoolExecutor(chunk.threads, initializer=backend.load) as pool:
            each = pool.map if chunk.threads > 1 and ops.BACKEND == "tensorflow" else map
            for start in chunk.drops[:: chunk.batch_size]:
                compilations, batch_started = outcome.compilations, time.perf_counter()
                batches.append(_batch(chunk, drops, start, outcome, each))
                if outcome.compilations > compilations:
                    outcome.compile_seconds += time.perf_counter() - batch_started
    except ValueError as error:
        raise ValueError(f"at {chunk.label}: {error}" if chunk.label else str(error)) from error
    outcome.arrays = {name: np.concatenate([b[name] for b in batches]) for name in batches[0]}
    if config.throughput:
        outcome.arrays |= _adapt(config.throughput, outcome.arrays)
    outcome.run_seconds = time.perf_counter() - started - outcome.compile_seconds
    return outcome


def channel_key(config: Study) -> Hashable:
    """Return the settings that are compiled into the channel's stage."""
    model = None if config.channel.file else config.channel
    seed = config.seed if config.is_random else None
    return config.array, config.precision, model, config.estimate, seed


def scheme_key(config: Study, scheme: Scheme) -> Hashable:
    """Return the settings that are compiled into a scheme's stage."""
    snr_db = build.grouping_snr_db(config, scheme)
    return config.array, config.precision, scheme.model_dump_json(), snr_db


def _keep(key: Hashable, make: Callable[[], Any]) -> Any:
    """Return what was made for a key, forgetting the least recently used beyond a limit."""
    with _lock:
        _kept[key] = _kept.pop(key) if key in _kept else make()
        if len(_kept) > _MAX_KEPT:
            del _kept[next(iter(_kept))]
        return _kept[key]


def _batch(
    chunk: Chunk, drops: Drops, start: int, outcome: Outcome, each: Callable[..., Any]
) -> Arrays:
    """Simulate a batch. A short one is padded with its last drop, to keep the compiled shape."""
    config, count = chunk.config, min(chunk.batch_size, chunk.drops.stop - start)
    rows = np.minimum(np.arange(chunk.batch_size), count - 1)
    drops = drops.take(start - chunk.drops.start + rows)
    h, estimate = _channel(config, drops, start, outcome)

    def score(name: str) -> Arrays:
        try:
            return _score(config, config.schemes[name], drops, h, estimate, outcome)
        except ValueError as error:
            raise ValueError(f"scheme {name}, in the batch from drop {start}: {error}") from error

    results = list(each(score, config.schemes))
    arrays = {name: np.stack([r[name] for r in results], axis=1) for name in results[0]}
    if drops.positions is not None:
        arrays["positions"] = drops.positions
    return {name: values[:count] for name, values in arrays.items()}


def _channel(config: Study, drops: Drops, first_drop: int, outcome: Outcome) -> tuple[Any, Any]:
    """Return the true channel, and the precoders' estimate if that differs."""

    def make() -> _Stage:
        channel = None if config.channel.file else build.channel(config)
        estimator = build.estimator(config)

        def stage(positions: Any, h: Any, first_drop: Any) -> tuple[Any, Any]:
            if channel is not None:
                h = channel(positions, first_drop=first_drop)
            if estimator is None:
                return h, None
            return h, estimator(h, positions=positions, first_drop=first_drop)

        return _Stage(stage, compilable=channel is not None or estimator is not None)

    h = drops.h
    if h is not None:
        h = h.astype(np.complex64 if config.precision == "single" else np.complex128, copy=False)
    shapes = tuple(np.shape(x) for x in (drops.positions, h))  # type: ignore[arg-type]
    return _keep((channel_key(config), shapes), make)(
        outcome, drops.positions, h, np.int64(first_drop)
    )


def _score(
    config: Study, scheme: Scheme, drops: Drops, h: Any, estimate: Any, outcome: Outcome
) -> Arrays:
    """Return one scheme's results for a batch."""
    from xlsim.core import ops

    def make() -> _Stage:
        model = build.downlink(config, scheme, with_channel=False)

        def stage(positions: Any, groups: Any, h: Any, estimate: Any, powers: Any) -> Any:
            return model(
                positions, groups, h=h, estimate=estimate, tx_power=powers[0], noise_power=powers[1]
            )

        return _Stage(stage, compilable=model.compilable)

    known = (drops.positions is None, estimate is None, tuple(h.shape))
    stage = _keep((scheme_key(config, scheme), known), make)
    groups = drops.groups if scheme.grouping == "clusters" else None
    arguments = (drops.positions, groups, h, estimate, np.array([config.tx_power, config.noise]))
    is_new = stage.is_new
    try:
        output = stage(outcome, *arguments)
    except Exception:
        if not is_new:
            raise
        # Eagerly a real fault has a clear message, and a precoder written in NumPy just works.
        output = stage.eager(*arguments)
        warn(f"{scheme.precoder} cannot be compiled, so it runs eagerly and more slowly")
        stage.fast, stage.is_new = stage.eager, False

    results = {name: ops.to_numpy(output[name]) for name in _STORED}
    if not ops.to_numpy(output["valid"]).all() or np.isnan(results["sinr"]).any():
        stage.eager(*arguments)  # XLA cannot raise; this does, with the cause
        drop = np.isnan(results["sinr"]).any(axis=1).argmax()
        raise ValueError(f"drop {drop} of the batch has no valid SINR; are the beams finite?")
    return results


def _adapt(throughput: Throughput, arrays: Arrays) -> Arrays:
    """Return the MCS, BLER and throughput of all drops and schemes, in one call of Sionna."""
    adaptation = _keep(throughput, lambda: build.link_adaptation(throughput))
    sinr = arrays["sinr"]
    link = adaptation(sinr.reshape(-1, sinr.shape[-1]), arrays["num_slots"].ravel())
    return {name: values.reshape(sinr.shape) for name, values in link.items()}
