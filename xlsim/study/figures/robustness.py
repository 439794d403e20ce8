"""Sum rate under estimation error and under multipath."""

from pathlib import Path

import pandas as pd

from xlsim.study import plots, style, tables
from xlsim.study.config import Study
from xlsim.study.fields import Level, Values
from xlsim.study.figures import Request

# Each part's swept key, and its axis label.
_PARTS = {
    "nmse_db": ("estimate.nmse_db", "Error of the channel estimate (dB)"),
    "rician_factor_db": ("channel.scatterers.rician_factor_db", "Rician factor (dB)"),
}


class Config(Study):
    """The keys of configs/robustness.yaml: a study, and the values of its two sweeps."""

    nmse_db: Values[Level]
    rician_factor_db: Values[Level]


def run(request: Request) -> None:
    config = request.load(Config)
    if config.sweep:
        raise ValueError("robustness makes its own sweeps: set nmse_db or rician_factor_db")
    parts = [
        request.run_study(config.study({"sweep": {key: getattr(config, part)}}), part).summary
        for part, (key, _) in _PARTS.items()
    ]
    summary = pd.concat(parts)
    keys = [key for key, _ in _PARTS.values()]
    with request.output(config) as folder:
        tables.write_csv(summary[keys + list(summary.columns.drop(keys))], folder / "summary.csv")


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    with style.figure(folder / "robustness", ncols=2, sharey=True) as panels:
        for axes, (key, label) in zip(panels, _PARTS.values(), strict=True):
            plots.curves(axes, summary[summary[key].notna()], key, "mean_sum_rate")
            axes.set(xlabel=label, xscale="linear")
            axes.label_outer()
        panels[0].set_ylim(bottom=0)
        style.legend(panels, columns=7)
