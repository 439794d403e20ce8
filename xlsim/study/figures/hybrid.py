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
    hybrids = [
        name for name in config.schemes if "num_chains" in config.schemes[name].precoder.keys
    ]
    summaries = []
    for count in config.chains:
        changes = {f"schemes.{name}.num_chains": count for name in hybrids}
        results = request.run_study(schema.as_study(config, {}, **changes), f"chains_{count}")
        results.summary.insert(0, "chains", count)
        summaries.append(results.summary)
    with request.output(config) as folder:
        tables.write_csv(pd.concat(summaries), folder / "summary.csv")


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    with style.figure(folder / "hybrid", ncols=2) as panels:
        for axes, metric in zip(panels, ("mean_sum_rate", "mean_energy_efficiency"), strict=True):
            plots.curves(axes, summary, "chains", metric)
            axes.set(xlabel="RF chains", xscale="linear", ylim=(0, None))
        style.legend(panels, columns=5)
