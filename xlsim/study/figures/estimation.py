"""Estimation error and sum rate against pilot SNR, and against entries read."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from matplotlib.ticker import NullFormatter
from tqdm import tqdm

import xlsim
from xlsim.core.settings import Count, Each, Integer, Level, Number
from xlsim.study.config.keys import BadKeyError
from xlsim.study.config.schema import Scenario
from xlsim.study.config.scheme import Scheme
from xlsim.study.figures import Request
from xlsim.study.inputs.drops import generated
from xlsim.study.results import plots, statistics, style, tables
from xlsim.study.run.plan import BATCH_ENTRIES

_AXES = {"snr_db": "Pilot SNR of one entry (dB)", "entries": "Entries read"}


@dataclasses.dataclass(kw_only=True)
class Config(Scenario):
    """The keys of configs/estimation.yaml."""

    snr_db: Annotated[list[float], Each(Number("dB", at_least=-100, at_most=100))]
    entries: Annotated[list[int], Each(Integer())]
    entries_snr_db: Level = 20.0
    trials: Count = 20

    def settle(self) -> None:
        super().settle()
        if self.estimate:
            raise BadKeyError("estimate", "in this figure each scheme's pilots make the errors")
        if max(self.entries) > (total := self.geometry.num_elements):
            raise BadKeyError("entries", f"must be at most {total}, got {max(self.entries)}")
        for name, scheme in self.schemes.items():
            first = scheme.estimators[0] if scheme.estimators else None
            if not first or first.name != "uplink_pilots" or "noise_power" in first.given:
                cause = "must begin with uplink_pilots, whose noise follows from snr_db"
                raise BadKeyError(("schemes", name, "estimator"), cause)


def run(request: Request) -> None:
    config = request.load(Config)
    points = [("snr_db", snr_db, None) for snr_db in config.snr_db]
    cases = [*points, *(("entries", config.entries_snr_db, count) for count in config.entries)]
    with request.output(config) as folder:
        rows, done = [], dict[Any, dict[str, Any]]()
        for sweep, snr_db, count in tqdm(cases, "estimation", unit="point", disable=None):
            for name, given in config.schemes.items():
                scheme = _reading(given, count)
                if (key := (*(part.key for part in scheme.parts), snr_db)) not in done:
                    done[key] = _simulate(config, scheme, snr_db)
                read = scheme.estimators[0].get("elements") or config.geometry.num_elements
                read = read if isinstance(read, int) else len(read)
                point = {"sweep": sweep, "snr_db": snr_db, "entries": count or read, "scheme": name}
                rows.append(point | {"entries_read": read} | done[key])
        summary = pd.DataFrame(rows)
        tables.write_csv(summary, folder / "summary.csv")
    shown = summary[summary.sweep == "snr_db"]
    shown = shown.pivot_table("mean_sum_rate", ["scheme", "entries_read"], "snr_db", sort=False)
    tables.show(shown.rename(columns="rate at {:g} dB".format).reset_index())


def _reading(scheme: Scheme, count: int | None) -> Scheme:
    """Return the scheme with `count` in place of the elements that its estimators give."""
    estimators = tuple(
        dataclasses.replace(x, given=x.given | {"elements": count})
        if count and "elements" in x.given
        else x
        for x in scheme.estimators
    )
    return dataclasses.replace(scheme, estimators=estimators)


def _simulate(config: Config, scheme: Scheme, snr_db: float) -> dict[str, Any]:
    """Return one point. Each has other shapes and few drops, so none is compiled."""
    from xlsim.chain.observe import observe
    from xlsim.estimation.base import exact

    channel, model = config.channel.build(), config.downlink(scheme, whole=False)
    estimators = [part.build() for part in scheme.estimators]
    users = generated(config, 1)[0].shape[1]
    energy = (estimators[0].length or users) * estimators[0].power
    size, batches = max(1, BATCH_ENTRIES // (users * config.geometry.num_elements)), []
    for first in range(0, config.trials, size):
        positions, clusters = generated(config, min(size, config.trials - first), first)
        h = channel(positions, first_drop=first)
        gain = np.mean(abs(xlsim.to_numpy(h)) ** 2, axis=-1)
        noise = energy * gain.mean(axis=1) / 10 ** (snr_db / 10)
        known = observe(estimators, exact(h, positions), first, config.geometry, noise)
        groups = clusters if scheme.grouping == "clusters" else None
        out = model(positions, groups, h=h, estimate=known, first_drop=first)
        error = np.mean(abs(xlsim.to_numpy(known.h - h)) ** 2, axis=-1) / gain
        batches.append((error, xlsim.to_numpy(out["sum_rate"]), xlsim.to_numpy(out["flagged"])))
    error, rates, flagged = map(np.concatenate, zip(*batches, strict=True))
    return {
        "nmse_db": float(statistics.to_db(error.mean())),
        **statistics.columns({"mean_sum_rate": statistics.mean_sum(rates, users)}),
        "flagged_users": int(flagged.sum()),
        "trials": len(rates),
    }


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    with style.figure(folder / "estimation", 2, 2, sharex="col", sharey="row") as grid:
        for (errors, rates), (key, label) in zip(grid.T, _AXES.items(), strict=True):
            rows = summary[summary.sweep == key].sort_values(key, kind="stable")
            for index, (_, curve) in enumerate(rows.groupby("scheme", sort=False)):
                errors.plot(curve[key], curve.nmse_db, **style.line(index))
            plots.curves(rates, rows, key, "mean_sum_rate")
            errors.set_ylabel("NMSE (dB)")
            rates.set_xlabel(label)
            rates.set_xticks(ticks := rows[key].unique(), [f"{x:g}" for x in ticks])
            rates.xaxis.set_minor_formatter(NullFormatter())
        fewest = summary[summary.sweep == "snr_db"].entries_read.min()
        grid[0, 0].set_title(f"From {fewest} entries, or all")
        grid[0, 1].set_title(f"At a pilot SNR of {rows.snr_db.iloc[0]:g} dB")
        grid[1, 0].set_ylim(bottom=0)
        for axes in grid.flat:
            axes.label_outer()
        style.legend(grid[1], columns=4)
