"""Keep the fits of a figure, and their baselines, within an array that `--set` has made small."""

from typing import Any

from xlsim.study.config.schema import AnyConfig

_PLACES_PER_SCATTERER = 8


def within_array(config: AnyConfig) -> AnyConfig:
    """Return the config with no scheme whose one estimator reads more entries than there are."""
    array = config.geometry
    changes = {}
    for name, scheme in config.schemes.items():
        if [part.name for part in scheme.estimators] not in (["wavefront_fit"], ["uplink_pilots"]):
            continue
        (estimator,) = scheme.estimators
        count = estimator.get("elements")
        if not isinstance(count, int) or count <= array.num_elements:
            continue
        settings: dict[str, Any] = estimator.written(False) | {"elements": array.num_elements}
        if estimator.name == "wavefront_fit":
            room = array.num_places // _PLACES_PER_SCATTERER
            settings["max_scatterers"] = min(estimator.get("max_scatterers"), room)
        changes[f"schemes.{name}.estimator"] = settings
    return config.replace(changes) if changes else config
