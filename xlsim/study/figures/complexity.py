"""Measured time of each precoder against the size of the array."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pandas as pd
from tqdm import tqdm

from xlsim.core.settings import Count, Each, Integer
from xlsim.study.config.schema import Scenario
from xlsim.study.figures import Request, _timing
from xlsim.study.results import plots, style, tables


@dataclass(kw_only=True)
class ComplexityConfig(Scenario):
    """The keys of configs/complexity.yaml. A trial is one timed batch."""

    sides: Annotated[list[int], Each(Integer())]
    trials: Count = 15


def run(request: Request) -> None:
    config = request.load(ComplexityConfig)
    with request.output(config) as folder:
        rows = []
        for side in tqdm(config.sides, "complexity", unit="size", disable=None):
            square = config.replace({"array.num_horizontal": side, "array.num_vertical": side})
            seconds = _timing.precoder_seconds(square, config.trials)
            rows += [(side**2, name, 1e6 * value) for name, value in seconds.items()]
        summary = pd.DataFrame(rows, columns=["num_elements", "scheme", "microseconds"])
        tables.write_csv(summary, folder / "summary.csv")
    wide = summary.pivot_table("microseconds", "num_elements", "scheme", sort=False)
    print("Microseconds per drop, from the channel to the beams and powers")
    tables.show(wide.round().astype(int).reset_index())


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    with style.figure(folder / "complexity", size=(3.5, 3.2)) as axes:
        plots.curves(axes, summary, "num_elements", "microseconds")
        axes.set(xscale="log", yscale="log")
        axes.set(xlabel="Elements $M$", ylabel="Time to compute the beams (µs per drop)")
        axes.set_ylim(axes.get_ylim())  # the guides may leave the picture
        # Guides through the first scheme's first point, for the growth that the paper counts with.
        sizes, start = summary.num_elements.drop_duplicates(), summary.iloc[0]
        for power, label, dashes in ((1, r"$\propto M$", (6, 2)), (3, r"$\propto M^3$", (2, 2))):
            guide = start.microseconds * (sizes / start.num_elements) ** power
            axes.plot(sizes, guide, color="0.6", linewidth=0.6, dashes=dashes, label=label)
        style.legend(axes)
