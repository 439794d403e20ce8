"""Sum rate and energy efficiency against the number of RF chains."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pandas as pd

from xlsim.core.settings import Each, Integer
from xlsim.study.config import schema
from xlsim.study.config.keys import BadKeyError
from xlsim.study.config.schema import Study
from xlsim.study.figures import Request
from xlsim.study.results import plots, style, tables


@dataclass(kw_only=True)
class HybridConfig(Study):
    """The keys of configs/hybrid.yaml: a study, and the chains of its hybrid schemes."""

    chains: Annotated[list[int], Each(Integer())]

    def settle(self) -> None:
        if self.sweep or not self.cost:
            raise BadKeyError("chains", "take the place of sweep, and need cost")
        super().settle()


def run(request: Request) -> None:
    config = request.load(HybridConfig)
    hybrids = [name for name, x in config.schemes.items() if "num_chains" in x.precoder.keys]
    summaries = {}
    for count in config.chains:
        changes = {f"schemes.{name}.num_chains": count for name in hybrids}
        study = schema.as_study(config, {}, **changes)
        summaries[count] = request.run_study(study, f"chains_{count}").summary
    summary = pd.concat(summaries, names=["chains"]).reset_index("chains")
    with request.output(config) as folder:
        tables.write_csv(summary, folder / "summary.csv")


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    with style.figure(folder / "hybrid", ncols=2) as panels:
        for axes, metric in zip(panels, ("mean_sum_rate", "mean_energy_efficiency"), strict=True):
            plots.curves(axes, summary, "chains", metric)
            axes.set(xlabel="RF chains", xscale="linear", ylim=(0, None))
        style.legend(panels, columns=5)
