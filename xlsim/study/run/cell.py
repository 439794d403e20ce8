"""The simulation of a lone cell: the channel is one stage, and each scheme's `Downlink` another."""

import functools
from typing import Any

import numpy as np

import xlsim
from xlsim.study.config.scheme import Scheme
from xlsim.study.run.simulation import Arrays, DropBatch, Simulation, Task
from xlsim.study.run.stages import Stage, Stages


class CellSimulation(Simulation):
    """One cell in one slot."""

    def tasks(self, batch: DropBatch, stages: Stages) -> dict[str, Task]:
        from xlsim.core.traits import traits_of

        config = self.config
        # As arrays, these are arguments of compiled code, and not its constants.
        subcarrier = None if batch.subcarrier is None else np.int64(batch.subcarrier)
        place = np.int64(batch.first_drop), subcarrier
        powers = np.array([config.tx_power, config.noise])
        h = batch.h
        if h is not None:
            h = h.astype("complex64" if config.precision == "single" else "complex128", copy=False)

        arguments: tuple[Any, ...] = (batch.positions, h, powers, *place)
        stage = stages.get(self.shared_parts, self._context(arguments), self._channel_stage)
        h, estimate = stages.call(stage, None, *arguments)

        tasks = {}
        for name, scheme in config.schemes.items():
            arguments = (batch.positions, scheme.groups(batch.groups), h, estimate, powers, *place)
            make = functools.partial(self._scheme_stage, scheme)
            context = self._context(arguments), config.cost and config.cost.key
            stage = stages.get(scheme.parts, context, make)
            run = functools.partial(_score, stages, stage, name, arguments)
            tasks[name] = Task(run, traits_of(*stage.layers).rows_independent)
        return tasks

    def _context(self, arguments: tuple[Any, ...]) -> Any:
        """Return what a stage depends on beside its parts."""
        array = self.config.geometry  # estimators are told of its pose
        return _shapes(arguments), array.position, array.orientation, self.config.precision

    def _channel_stage(self) -> Stage:
        """Make the stage that gives the true channel, and what all schemes believe, or None."""
        config, array = self.config, self.config.geometry
        channel = None if config.channel.name == "file" else config.channel.build()
        estimators = [config.estimate.build()] if config.estimate else []
        layers = [layer for layer in (channel, *estimators) if layer is not None]
        for layer in layers:
            if layer.precision != config.precision:
                name = type(layer).__name__
                raise ValueError(f"the precision is {config.precision}, but not that of {name}")

        def function(positions: Any, h: Any, powers: Any, drop: Any, subcarrier: Any) -> Any:
            key = _key(drop, subcarrier)
            if channel is not None:
                h = channel(positions, first_drop=key)
            return h, _belief(estimators, None, h, positions, key, array, noise_power=powers[1])

        return Stage(function, layers)

    def _scheme_stage(self, scheme: Scheme) -> Stage:
        config, array = self.config, self.config.geometry
        model = config.downlink(scheme, whole=False)
        estimators = [part.build() for part in scheme.estimators]
        call: Any = model
        if config.cost:
            call = functools.partial(
                xlsim.cost, model, power_model=config.cost.build(), array=array
            )

        def function(
            positions: Any,
            groups: Any,
            h: Any,
            shared: Any,
            powers: Any,
            drop: Any,
            subcarrier: Any,
        ) -> Any:
            key = _key(drop, subcarrier)
            estimate = _belief(estimators, shared, h, positions, key, array, noise_power=powers[1])
            levels = {"tx_power": powers[0], "noise_power": powers[1]}
            return call(positions, groups, h=h, estimate=estimate, first_drop=key, **levels)

        return Stage(function, [model, *estimators])

    def finish(self, arrays: Arrays, stages: Stages) -> Arrays:
        stored = {name: x for name, x in arrays.items() if name not in ("valid", "time_share")}
        if adaptation := self.adaptation(stages):
            stored |= adaptation(arrays["sinr"], time_share=arrays["time_share"])
        return stored

    def models(self) -> list[Any]:
        return [xlsim.Downlink, xlsim.cost] if self.config.cost else [xlsim.Downlink]

    def bytes_per_user(self) -> float:
        scores = 6 * self.real_bytes + 6  # six real arrays, the groups and two flags
        return scores + 20 if self.config.throughput else scores


def _key(drop: Any, subcarrier: Any) -> Any:
    """Each subcarrier has random numbers of its own."""
    from xlsim.core.randomness import Key

    return drop if subcarrier is None else Key(drop, subband=subcarrier)


def _belief(
    estimators: list[Any],
    earlier: Any,
    h: Any,
    positions: Any,
    key: Any,
    array: Any,
    noise_power: Any,
) -> Any:
    """Return what is believed after some more estimators. None stands for the truth."""
    from xlsim.chain.observe import observe
    from xlsim.core import ops
    from xlsim.estimation.base import exact

    if not estimators:
        return earlier
    start = exact(ops.convert(h), positions) if earlier is None else earlier
    return observe(estimators, start, key, array, noise_power)


def _shapes(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_shapes, value))
    return None if value is None else tuple(getattr(value, "shape", ()))


def _score(stages: Stages, stage: Stage, scheme: str, arguments: tuple[Any, ...]) -> Arrays:
    output = stages.call(stage, scheme, *arguments)
    results = {name: xlsim.to_numpy(values) for name, values in output.items()}
    is_invalid = ~results["valid"] | np.isnan(results["sinr"]).any(axis=1)
    if is_invalid.any():
        drop = is_invalid.argmax()
        raise ValueError(f"drop {drop} of the batch has no valid SINR; are the beams finite?")
    return results
