"""Sum rate under estimation error and under multipath."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pandas as pd

from xlsim.core.settings import Each, Number
from xlsim.study.config import schema
from xlsim.study.config.schema import Study
from xlsim.study.figures import Request, _fits
from xlsim.study.results import plots, style, tables

# The label of each swept key. Its last word names its values in the config, and its subfolder.
_SWEEPS = {
    "estimate.nmse_db": "Error of the channel estimate (dB)",
    "channel.scatterers.rician_factor_db": "Rician factor (dB)",
}


@dataclass(kw_only=True)
class RobustnessConfig(Study):
    """The keys of configs/robustness.yaml: a study, and the values of its two sweeps."""

    nmse_db: Annotated[list[float], Each(Number("dB", at_least=-300, at_most=300))]
    rician_factor_db: Annotated[list[float], Each(Number("dB", at_least=-300, at_most=300))]


def run(request: Request) -> None:
    config = _fits.within_array(request.load(RobustnessConfig))
    if config.sweep:
        raise ValueError("robustness makes its own sweeps: set nmse_db or rician_factor_db")
    summaries = []
    for key in _SWEEPS:
        part = key.split(".")[-1]
        study = schema.as_study(config, {key: getattr(config, part)})
        summaries.append(request.run_study(study, part).summary)
    summary = pd.concat(summaries).set_index(list(_SWEEPS)).reset_index()  # the keys come first
    with request.output(config) as folder:
        tables.write_csv(summary, folder / "summary.csv")


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    with style.figure(folder / "robustness", ncols=2, sharey=True) as panels:
        for axes, (key, label) in zip(panels, _SWEEPS.items(), strict=True):
            plots.curves(axes, summary[summary[key].notna()], key, "mean_sum_rate")
            axes.set(xlabel=label, xscale="linear")
            axes.label_outer()
        panels[0].set_ylim(bottom=0)
        style.legend(panels, columns=6)
