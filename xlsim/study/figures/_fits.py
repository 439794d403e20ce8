"""Keep the fits of a figure within an array that `--set` has made small."""

from xlsim.study.config.schema import Config


def within_array(config: Config) -> Config:
    """Return the config with no fit that reads more entries than there are."""
    total, changes = config.geometry.num_elements, {}
    for name, scheme in config.schemes.items():
        if [x.name for x in scheme.estimators] == ["wavefront_fit"]:
            fit = scheme.estimators[0]
            if isinstance(count := fit.get("elements"), int) and count > total:
                most = min(fit.get("max_scatterers"), config.geometry.num_places // 8)
                key = f"schemes.{name}.estimator"
                changes[key] = {"model": fit.name, "elements": total, "max_scatterers": most}
    return config.replace(changes) if changes else config
