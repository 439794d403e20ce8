"""One result for a drop from those of its subcarriers, which are not independent samples."""

from collections.abc import Iterable

import numpy as np

from xlsim.study import catalogue
from xlsim.study.config.schema import Study

_MEANS = (
    *("signal", "intra_interference", "inter_interference", "power", "sum_rate"),
    *("entries", "consumed_power", "energy_efficiency"),
)


def average(subcarriers: Iterable[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Return mean rates and powers, and the SINR that gives a user's mean rate on a flat channel.

    A user is flagged if it is on any subcarrier. Groups and slots are those of the first.
    """
    first, totals, count = {}, {}, 0
    for count, results in enumerate(subcarriers, 1):
        if count == 1:
            first, totals = results, dict.fromkeys({*_MEANS, "sinr"} & {*results}, 0.0)
        for name in totals.keys() - {"sinr"}:
            totals[name] += results[name].astype(float)
        totals["sinr"] += np.log1p(results["sinr"].astype(float))
        first["flagged"] = first["flagged"] | results["flagged"]
    if count == 1:
        return first
    means = {name: total / count for name, total in totals.items()}
    means["sinr"] = np.expm1(means["sinr"])
    return first | {name: np.asarray(x, first[name].dtype) for name, x in means.items()}


def doubts(config: Study, count: int) -> list[str]:
    """Name the schemes that should see so many subcarriers at once, as a study cannot show them."""
    return [
        f"scheme {name} sets its analog network anew on each of the file's {count} subcarriers, "
        "so its rates are too high; xlsim.link.PrecodedChannel keeps one setting for the band"
        for name, scheme in config.schemes.items()
        for x in scheme.precoder.with_inner
        if getattr(x.instance or catalogue.load(str(x.source)), "spans_band", False)
    ]
