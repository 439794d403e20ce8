"""TR 38.901: what older models miss, and what the cheap schemes keep."""

import dataclasses
from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from matplotlib.ticker import NullFormatter
from tqdm import tqdm

import xlsim
from xlsim.core.settings import Count, Each, Integer
from xlsim.study.config.keys import BadKeyError
from xlsim.study.config.schema import Scenario
from xlsim.study.figures import Request
from xlsim.study.figures._batches import rate_columns, user_batches
from xlsim.study.results import plots, style, tables

_MODELS = {
    "Release 19": {},
    "far field": {"near_field": False},
    "stationary": {"non_stationary": False},
    "far field, stationary": {"near_field": False, "non_stationary": False},
}
_PANELS = {
    "predicted": "ZF, as each model predicts it",
    "delivered": "Those beams, on Release 19",
    "schemes": "Each scheme, on Release 19",
}


@dataclasses.dataclass(kw_only=True)
class StandardConfig(Scenario):
    """The keys of configs/standard.yaml."""

    columns: Annotated[list[int], Each(Integer())]
    trials: Count = 30

    def settle(self) -> None:
        super().settle()
        if self.channel.name != "tr38901":
            raise BadKeyError("channel", f"must be tr38901, got {self.channel.name}")
        for key in self.channel.given.keys() & _MODELS["far field, stationary"]:
            raise BadKeyError(("channel", key), "this figure switches it itself")


def run(request: Request) -> None:
    config = request.load(StandardConfig)
    sizes = [(count, config.replace({"array.num_horizontal": count})) for count in config.columns]
    with request.output(config) as folder:
        rows = []
        for columns, sized in tqdm(sizes, "standard", disable=None):
            for (panel, name), outputs in _simulate(sized).items():
                row = {"panel": panel, "columns": columns, "scheme": name}
                rows.append(row | rate_columns(outputs))
        summary = pd.DataFrame(rows).assign(tables=xlsim.TR38901Channel.edition())
        tables.write_csv(summary, folder / "summary.csv")
    shown = summary.pivot_table("mean_sum_rate", ["panel", "scheme"], "columns", sort=False)
    tables.show(shown.rename(columns="{} columns".format).reset_index())


def _simulate(config: StandardConfig) -> dict[tuple[str, str], list[dict[str, Any]]]:
    """Return the results of each batch, by the panel and the name of their curve."""
    channels = {}  # They share their seed, and so their rays.
    for name, switches in _MODELS.items():
        settings = config.channel.given | switches
        channels[name] = dataclasses.replace(config.channel, given=settings).build()
    precoder = xlsim.ZF(precision=config.precision)
    zf = xlsim.Downlink(None, precoder, tx_power=config.tx_power, noise_power=config.noise)
    models = {name: config.downlink(scheme) for name, scheme in config.schemes.items()}

    outputs = defaultdict(list)
    for batch in user_batches(config, config.trials):
        first_drop, positions, _ = batch
        h = {name: channel(positions, first_drop=first_drop) for name, channel in channels.items()}
        true = h["Release 19"]
        for name, believed in h.items():
            outputs["predicted", name].append(zf(h=believed))
            outputs["delivered", name].append(zf(h=true, estimate=xlsim.Estimate(believed)))
        for name, model in models.items():
            groups = batch.groups(config.schemes[name])
            outputs["schemes", name].append(model(positions, groups, h=true, first_drop=first_drop))
    return outputs


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    ticks = summary["columns"].unique()
    with style.figure(folder / "standard", ncols=3, size=(9, 3.6), sharey=True) as panels:
        for axes, (panel, title) in zip(panels, _PANELS.items(), strict=True):
            plots.curves(axes, summary[summary.panel == panel], "columns", "mean_sum_rate")
            axes.set(title=title, xlabel="Columns of the array")
            axes.set_xticks(ticks, map(str, ticks))
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)
            axes.label_outer()
        panels[0].set_ylim(bottom=0)
