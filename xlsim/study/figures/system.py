"""User rates in a network of 21 cells, on two channels."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import pandas as pd

import xlsim
from xlsim.core.settings import ReadBy
from xlsim.study.config import keys, schema
from xlsim.study.config.keys import BadKeyError
from xlsim.study.config.schema import Study
from xlsim.study.figures import Request, _fits
from xlsim.study.results import plots, style, tables

_PRINTED = ["median_user_rate", "edge_user_rate", "mean_cell_rate", "jain_index"]


def _read_channels(value: Any) -> dict[str, Any]:
    channels = keys.mapping(value)
    if not channels or len(set(map(_folder, channels))) < len(channels):
        raise ValueError(f"must give different names to one or more channels, got {value!r:.80}")
    return channels


def _folder(name: Any) -> str:
    return re.sub(r"\W+", "_", str(name).lower())


@dataclass(kw_only=True)
class SystemConfig(Study):
    """The keys of configs/system.yaml: a study, and the channels on which it is run."""

    channels: Annotated[dict[str, Any], ReadBy(_read_channels)]

    def settle(self) -> None:
        if self.given("channel") or self.sweep or not self.is_system:
            cause = "take the place of channel and sweep, and need sites or slots"
            raise BadKeyError("channels", cause)
        self.channel = keys.read_part("Channel", next(iter(self.channels.values())), "near_field")
        super().settle()


def run(request: Request) -> None:
    config = _fits.within_array(request.load(SystemConfig))
    summaries = {}
    for name, channel in config.channels.items():
        study = schema.as_study(config, {}, channel=channel)
        summaries[name] = request.run_study(study, _folder(name)).summary
    summary = pd.concat(summaries, names=["channel"]).reset_index("channel")
    with request.output(config) as folder:
        tables.write_csv(summary, folder / "summary.csv")
    tables.show(summary[["channel", "scheme", *_PRINTED]])


def plot(folder: Path) -> None:
    names = tables.read_csv(folder / "summary.csv").channel.unique()
    studies = [xlsim.load_results(folder / _folder(name)) for name in names]
    size = (3.3 * len(names) + 3.6, 3.1)  # a panel for each channel, and one for the map
    with style.figure(folder / "system", ncols=len(names) + 1, size=size) as panels:
        for axes, name, results in zip(panels, names, studies, strict=False):
            plots.distributions(axes, results, 0, "rate")
            axes.set(title=style.plain(name), xlim=(0, None))
        plots.draw_map(panels[-1], studies[0])
        style.legend(panels, columns=8)
