"""TR 38.901: what older models miss, and what the cheap schemes keep (Sionna)."""

import dataclasses
from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from matplotlib.ticker import NullFormatter
from tqdm import tqdm

import xlsim
from xlsim.core.settings import Count, Each, Integer
from xlsim.study.config.keys import BadKeyError
from xlsim.study.config.schema import Scenario
from xlsim.study.figures import Request
from xlsim.study.inputs.drops import generated
from xlsim.study.results import plots, statistics, style, tables
from xlsim.study.run.plan import BATCH_ENTRIES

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
class Config(Scenario):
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
    config, rows = request.load(Config), []
    sizes = [config.replace({"array.num_horizontal": x}) for x in config.columns]
    with request.output(config) as folder:
        for columns, sized in zip(
            config.columns, tqdm(sizes, "standard", disable=None), strict=True
        ):
            for (panel, name), (rates, flagged) in _simulate(sized).items():
                rate = statistics.mean_sum(rates, flagged.shape[1])
                row = {"panel": panel, "columns": columns, "scheme": name}
                counts = {"flagged_users": int(flagged.sum()), "trials": len(rates)}
                rows.append(row | statistics.columns({"mean_sum_rate": rate}) | counts)
        summary = pd.DataFrame(rows).assign(tables=xlsim.TR38901Channel.edition())
        tables.write_csv(summary, folder / "summary.csv")
    shown = summary.pivot_table("mean_sum_rate", ["panel", "scheme"], "columns", sort=False)
    tables.show(shown.rename(columns="{} columns".format).reset_index())


def _simulate(config: Config) -> dict[tuple[str, str], list[np.ndarray]]:
    """Return each curve's sum rates and flags. The models share their seed, and so their rays."""
    given, found = config.channel.given, defaultdict[Any, list[Any]](list)
    channels = {
        k: dataclasses.replace(config.channel, given=given | x).build() for k, x in _MODELS.items()
    }
    levels: dict[str, Any] = {"tx_power": config.tx_power, "noise_power": config.noise}
    zf = xlsim.Downlink(None, xlsim.ZF(precision=config.precision), **levels)
    models = {name: config.downlink(scheme) for name, scheme in config.schemes.items()}
    entries = generated(config, 1)[0].shape[1] * config.geometry.num_elements
    for first in range(0, config.trials, size := max(1, BATCH_ENTRIES // entries)):
        positions, clusters = generated(config, min(size, config.trials - first), first)
        h = {name: channel(positions, first_drop=first) for name, channel in channels.items()}
        true, outputs = h["Release 19"], {}
        for name, believed in h.items():
            outputs["predicted", name] = zf(h=believed)
            outputs["delivered", name] = zf(h=true, estimate=xlsim.Estimate(believed))
        for name, model in models.items():
            groups = clusters if config.schemes[name].grouping == "clusters" else None
            outputs["schemes", name] = model(positions, groups, h=true, first_drop=first)
        for key, out in outputs.items():
            found[key].append([xlsim.to_numpy(out[x]) for x in ("sum_rate", "flagged")])
    return {key: list(map(np.concatenate, zip(*x, strict=True))) for key, x in found.items()}


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    with style.figure(folder / "standard", ncols=3, size=(9, 3.6), sharey=True) as panels:
        for axes, (panel, title) in zip(panels, _PANELS.items(), strict=True):
            plots.curves(axes, summary[summary.panel == panel], "columns", "mean_sum_rate")
            axes.set(title=title, xlabel="Columns of the array")
            axes.set_xticks(ticks := summary["columns"].unique(), map(str, ticks))
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)
            axes.label_outer()
        panels[0].set_ylim(bottom=0)
