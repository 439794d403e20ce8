"""Make the public layers that a config describes."""

import importlib
import inspect
import math
from typing import Any

import numpy as np

import xlsim
from xlsim.study.config import Scenario
from xlsim.study.inputs.positions import read_positions
from xlsim.study.sections import PRECODERS, SCHEDULER_KEYS, Scheme, Throughput


def array(scenario: Scenario) -> "xlsim.URA":
    """Return the array. This alone does not load the back end."""
    return xlsim.URA(**scenario.array.model_dump())


def users(scenario: Scenario) -> "xlsim.ClusteredUsers":
    """Return the layer that drops users."""
    if scenario.users.file:
        raise ValueError("users.file: this needs generated users, not a file")
    return xlsim.ClusteredUsers(**scenario.users.model_dump(exclude={"file"}), seed=scenario.seed)


def drops(scenario: Scenario, count: int, first_drop: int = 0) -> tuple[np.ndarray, Any]:
    """Return positions `[count, U, 3]` and clusters `[count, U]`, which a file may not have."""
    if scenario.users.file:
        deployment = read_positions(scenario.users.file, scenario.users.decimal)
        return deployment.take(first_drop, first_drop + count)
    positions, clusters = users(scenario)(count, first_drop=first_drop)
    return xlsim.to_numpy(positions), xlsim.to_numpy(clusters)


def channel(scenario: Scenario) -> Any:
    """Return the channel layer."""
    settings, seed = scenario.channel, scenario.seed
    if settings.file:
        raise ValueError("channel.file: this needs a channel model, not a file")
    layer = xlsim.NearFieldChannel if settings.model == "near_field" else xlsim.PlaneWaveChannel
    visibility, scatterers = settings.visibility, settings.scatterers
    return layer(
        array(scenario),
        path_loss=settings.path_loss,
        pattern=settings.pattern,
        visibility=xlsim.VisibilityRegions(**dict(visibility), seed=seed) if visibility else None,
        scatterers=xlsim.Scatterers(**dict(scatterers), seed=seed) if scatterers else None,
        precision=scenario.precision,
    )


def estimator(scenario: Scenario) -> "xlsim.EstimationError | None":
    """Return the layer that adds estimation error, or None if there is no error."""
    if scenario.estimate.is_exact:
        return None
    return xlsim.EstimationError(
        **dict(scenario.estimate), seed=scenario.seed, precision=scenario.precision
    )


def scheduler(scenario: Scenario, scheme: Scheme) -> "xlsim.ElevationScheduler | None":
    """Return the scheduler, or None if the scheme has no grouping."""
    if scheme.grouping is None:
        return None
    options = scheme.model_dump(include=set(SCHEDULER_KEYS))
    options["snr_db"] = grouping_snr_db(scenario, scheme)
    return xlsim.ElevationScheduler(
        array(scenario),
        grouping="adaptive" if scheme.grouping == "adaptive" else "greedy",
        orthogonal=scheme.orthogonal,
        precision=scenario.precision,
        **{key: value for key, value in options.items() if value is not None},
    )


def grouping_snr_db(scenario: Scenario, scheme: Scheme) -> float | None:
    """Return the SNR that adaptive grouping plans for, if given or implied by the powers."""
    has_unit_gain = not (scenario.channel.path_loss or scenario.channel.file)
    if scheme.grouping == "adaptive" and scheme.snr_db is None and has_unit_gain and scenario.noise:
        return 10 * math.log10(scenario.tx_power / scenario.noise)
    return scheme.snr_db


def precoder(scenario: Scenario, scheme: Scheme) -> "xlsim.Precoder":
    """Return the precoder. It is given the array and the precision if it takes them."""
    if scheme.is_custom:
        layer, options = _custom_class(scheme.precoder), dict(scheme.options or {})
    else:
        name, keys = PRECODERS[scheme.precoder]
        layer, options = getattr(xlsim, name), scheme.model_dump(include={*keys}, exclude_none=True)
    signature = inspect.signature(layer.__init__)
    if "array" in signature.parameters:
        options["array"] = array(scenario)
    if scenario.precision != "single" or "precision" in signature.parameters:
        options["precision"] = scenario.precision
    try:
        signature.bind(None, **options)
    except TypeError as error:
        raise ValueError(f"{scheme.precoder}{signature}: {error}") from None
    return layer(**options)


def _custom_class(path: str) -> Any:
    module, _, name = path.rpartition(".")
    try:
        layer = getattr(importlib.import_module(module), name, None)
    except ImportError as error:
        raise ValueError(f"precoder {path} cannot be imported: {error}") from error
    if not (isinstance(layer, type) and issubclass(layer, xlsim.Precoder)):
        raise ValueError(
            f"precoder {path}: {module} has no subclass of xlsim.Precoder called {name}"
        )
    return layer


def downlink(scenario: Scenario, scheme: Scheme, with_channel: bool = True) -> "xlsim.Downlink":
    """Return a scheme's model. Without the channel it must be given `h` and any `estimate`."""
    return xlsim.Downlink(
        channel(scenario) if with_channel else None,
        precoder(scenario, scheme),
        scheduler=scheduler(scenario, scheme),
        tx_power=scenario.tx_power,
        noise_power=scenario.noise,
        power=scheme.power,
        estimator=estimator(scenario) if with_channel else None,
        precision=scenario.precision,
    )


def link_adaptation(throughput: Throughput) -> Any:
    """Return the block that turns SINR into MCS, BLER and throughput. It needs Sionna."""
    link = importlib.import_module("xlsim.link")
    return link.LinkAdaptation(**throughput.model_dump(exclude_none=True))
