"""TR 38.901: our distributions over the points of 3GPP's calibration."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from tqdm import tqdm

from xlsim.core import constructors
from xlsim.core.settings import Choice, Count, Each, Number, Seed
from xlsim.io.yaml_file import Document
from xlsim.study.config.keys import BadKeyError
from xlsim.study.figures import CONFIGS, Request
from xlsim.study.figures._calibration import LAYOUTS, Calibration
from xlsim.study.results import style, tables

_KEYS = ["scenario", "ghz", "metric", "percentile"]
_SUMMARY_PERCENTILES = (5, 10, 25, 50, 75, 90, 95)
_CURVE_PERCENTILES = np.arange(1, 100)
_USUAL_CARRIERS, _FACTORY_CARRIERS = (6e9, 7e9), (3.5e9, 28e9)  # those with published points
_LOWEST_CARRIER, _HIGHEST_CARRIER = 0.5e9, 100e9
_MEDIAN_DB, _MEDIAN_SHARE = 1.5, 0.15  # a median that is farther off is reported

_SPREADS = {
    "ds_ns": "Delay spread (ns)",
    "asd_deg": "ASD (degrees)",
    "zsd_deg": "ZSD (degrees)",
    "asa_deg": "ASA (degrees)",
    "zsa_deg": "ZSA (degrees)",
}
_LARGE_SCALE = {"coupling_gain_db": "Gain (dB)", "sinr_db": "SINR (dB)", "sir_db": "SIR (dB)"}
_FULL = {"full_coupling_gain_db": "Gain (dB)", "full_sir_db": "SIR (dB)", **_SPREADS}
_FACTORY = {"coupling_gain_db": "Gain (dB)", "sinr_db": "SINR (dB)", **_SPREADS}
_PANELS_IN_A_ROW = 4


@dataclasses.dataclass(kw_only=True)
class CalibrationConfig:
    """The keys of configs/calibration.yaml. All else is fixed by the standard."""

    scenarios: Annotated[list[str], Each(Choice(*LAYOUTS))]
    carriers: Annotated[list[float] | None, Each(Number("Hz", above=0))] = None
    users_per_cell: Count = 10
    trials: Count = 3
    seed: Seed = 1

    document: Document = dataclasses.field(init=False, repr=False)

    def settle(self) -> None:
        for carrier in self.carriers or ():
            if not _LOWEST_CARRIER <= carrier <= _HIGHEST_CARRIER:
                raise BadKeyError(
                    "carriers",
                    f"TR 38.901 holds from 0.5 to 100 GHz, got {carrier:g} Hz; "
                    "write a unit, as in [7 GHz]",
                )

    def written(self, identity: bool = False) -> dict[str, Any]:
        """Return the config as plain data, as a `Scenario` does."""
        data = {name: getattr(self, name) for name in constructors.parameters(CalibrationConfig)}
        data["carriers"] = self.carriers and [float(carrier) for carrier in self.carriers]
        if identity:
            del data["trials"]
            data["schemes"] = {}
        return data

    def calibrations(self) -> list[Calibration]:
        found = []
        for scenario in self.scenarios:
            usual = _FACTORY_CARRIERS if scenario.startswith("inf") else _USUAL_CARRIERS
            for carrier in self.carriers or usual:
                sizes = self.users_per_cell, self.trials
                found.append(Calibration(scenario, float(carrier), *sizes, self.seed))
        return list(dict.fromkeys(found))


def run(request: Request) -> None:
    kind: Any = CalibrationConfig  # it has no array and no schemes, so it is no `Scenario`
    config: Any = request.load(kind)
    with request.output(config) as folder:
        calibrations = tqdm(config.calibrations(), "calibration", disable=None)
        curves = pd.concat([_curves(calibration) for calibration in calibrations])
        points = curves[curves.percentile.isin(_SUMMARY_PERCENTILES)]
        summary = points.merge(published(), on=_KEYS, how="left")
        tables.write_csv(summary, folder / "summary.csv")
        tables.write_csv(curves, folder / "curves.csv")
    _report(summary)


def published() -> pd.DataFrame:
    """Return 3GPP's points."""
    return pd.read_csv(CONFIGS / "calibration.csv", comment="#")


def misses(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the points outside the companies' range, and the medians that are far off."""
    error = (summary.value - summary.published).abs()
    is_in_db = summary.metric.str.endswith("_db")
    limit = np.where(is_in_db, _MEDIAN_DB, _MEDIAN_SHARE * summary.published)
    is_outside = (summary.value < summary.least) | (summary.value > summary.most)
    return summary[is_outside | ((summary.percentile == 50) & (error > limit))]


def _curves(calibration: Calibration) -> pd.DataFrame:
    case = {"scenario": calibration.layout.label, "ghz": calibration.carrier / 1e9}
    each = []
    for metric, samples in calibration.run().items():
        values = np.percentile(samples, _CURVE_PERCENTILES)
        curve = {"percentile": _CURVE_PERCENTILES, "value": values}
        each.append(pd.DataFrame(case | {"metric": metric} | curve))
    return pd.concat(each)


def _report(summary: pd.DataFrame) -> None:
    medians = summary[summary.percentile == 50]
    wide = medians.pivot_table("value", "metric", ["scenario", "ghz"], sort=False).round(1)
    print("Medians", wide.to_string(na_rep=""), sep="\n")
    compared = summary.dropna(subset="published")
    if compared.empty:
        print("We have no points of 3GPP for these scenarios and carriers.")
        return
    missed = misses(summary)
    print(
        f"Of {len(compared)} published points, {len(missed)} lie outside the companies' range, or "
        f"are medians more than {_MEDIAN_DB:g} dB or {_MEDIAN_SHARE:.0%} off."
    )
    if not missed.empty:
        tables.show(missed.drop(columns="source"))


def plot(folder: Path) -> None:
    curves, summary = (tables.read_csv(folder / f"{name}.csv") for name in ("curves", "summary"))
    is_factory = curves.scenario.str.startswith("InF")
    blocks = [
        ("Large scale", _LARGE_SCALE, curves[~is_factory]),
        ("Full", _FULL, curves[~is_factory]),
        ("Factory", _FACTORY, curves[is_factory]),
    ]
    blocks = [block for block in blocks if not block[2].empty]
    # Each block fills whole rows: its panels, and one more for its legend.
    num_rows = sum(len(metrics) + 1 for _, metrics, _ in blocks) // _PANELS_IN_A_ROW
    size = (2.5 * _PANELS_IN_A_ROW, 2.0 * num_rows)
    shape: dict[str, Any] = {"sharey": True, "squeeze": False}
    with style.figure(folder / "calibration", num_rows, _PANELS_IN_A_ROW, size, **shape) as grid:
        panels = iter(grid.flat)
        for title, metrics, rows in blocks:
            for metric, label in metrics.items():
                axes = next(panels)
                lines = _draw(axes, rows[rows.metric == metric], summary[summary.metric == metric])
                axes.set(xlabel=f"{title}: {label}", ylim=(0, 100))
                if metric in ("ds_ns", "zsd_deg", "asd_deg"):
                    _make_logarithmic(axes)
            _legend(next(panels), lines, title)
        for axes in grid[:, 0]:
            axes.set_ylabel("Percentile")


def _draw(axes: Any, curves: pd.DataFrame, summary: pd.DataFrame) -> list[Line2D]:
    """Draw a colour for each scenario and a line for each carrier. Return the legend's entries."""
    scenarios, carriers = list(curves.scenario.unique()), list(curves.ghz.unique())
    entries = []
    for (scenario, ghz), curve in curves.groupby(["scenario", "ghz"], sort=False):
        look = style.line(carriers.index(ghz))
        look["color"] = style.line(scenarios.index(scenario))["color"]
        axes.plot(curve.value, curve.percentile, linewidth=0.9, **look | {"marker": None})
        points = summary[(summary.scenario == scenario) & (summary.ghz == ghz)]
        points = points.dropna(subset="published")
        hollow: dict[str, Any] = {"markerfacecolor": "none", "markersize": 4}
        axes.plot(points.published, points.percentile, **look | hollow | {"linestyle": "none"})
        axes.hlines(points.percentile, points.least, points.most, look["color"], linewidth=0.5)
        entries.append(Line2D([], [], label=f"{scenario}, {ghz:g} GHz", **look, **hollow))
    return entries


def _make_logarithmic(axes: Any) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _legend(axes: Any, entries: list[Line2D], title: str) -> None:
    axes.set_axis_off()
    axes.legend(handles=entries, loc="center", title=f"{title}\nLines: xlsim. Markers: 3GPP.")
