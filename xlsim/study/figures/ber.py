"""Bit error rate, uncoded and coded, near and far (Sionna)."""

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import xlsim
from xlsim.core.settings import Count, Each, Integer, Number
from xlsim.study.config.keys import BadKeyError, with_keys
from xlsim.study.config.schema import Scenario
from xlsim.study.figures import Request
from xlsim.study.figures._batches import joined, user_batches
from xlsim.study.results import plots, statistics, style, tables
from xlsim.study.results.variables import Arrays

_ERROR_RATES = ("ser", "bler", "ber")
_ENTRIES_PER_SYMBOL = 8  # a symbol's bits and LLRs take about as much room as so many entries of h
_PRINT_EVERY = 3  # of the values of Eb/N0, from the highest down


@dataclass(kw_only=True)
class BerConfig(Scenario):
    """The keys of configs/ber.yaml. Those of the link are arguments of `xlsim.link.Link`."""

    distances: Annotated[list[float], Each(Number("m", above=0))]
    ebno_db: Annotated[list[float], Each(Number("dB", at_least=-300, at_most=300))]
    num_bits_per_symbol: Count = 2
    num_symbols: Count = 128
    coderate: Annotated[float, Number(above=0, at_most=0.95)] = 0.5
    num_pilots: Annotated[int, Integer(at_least=0)] = 0
    trials: Count = 100

    def settle(self) -> None:
        super().settle()
        for key in ("distance", "file"):
            if key in self.users.given:
                cause = "this figure drops users at each of its `distances`"
                raise BadKeyError(("users", key), cause)
        for key in ("noise_power", "bandwidth"):
            if self.given(key) and not self.channel.get("path_loss"):
                raise BadKeyError(key, "ebno_db sets the noise in this figure")


def run(request: Request) -> None:
    config = request.load(BerConfig)
    with request.output(config) as folder:
        # All links are made first, so that a bad setting shows before any time is spent.
        cases = itertools.product(config.schemes, (None, config.coderate))
        links = {(name, rate): _link(config, name, rate) for name, rate in cases}
        points = list(itertools.product(links, config.distances, config.ebno_db))
        rows = []
        for (name, rate), distance, ebno_db in tqdm(points, "ber", unit="point", disable=None):
            point = {"distance": distance, "coderate": rate or 1.0, "ebno_db": ebno_db}
            results = _simulate(config, links[name, rate], distance, ebno_db)
            rows.append({**point, "scheme": name, **_summarise(results)})
        summary = pd.DataFrame(rows)
        tables.write_csv(summary, folder / "summary.csv")
    shown = summary[summary.ebno_db.isin(config.ebno_db[::-_PRINT_EVERY])]
    shown = shown.pivot_table("ber", ["distance", "coderate", "scheme"], "ebno_db", sort=False)
    tables.show(shown.rename(columns="BER at {:g} dB".format).reset_index())


def _link(config: BerConfig, name: str, coderate: float | None) -> Callable[..., dict[str, Any]]:
    """Return a function from drops and Eb/N0 to each user's error rates."""
    from xlsim.core.compiling import CompiledIfSafe

    scheme = config.schemes[name]
    link = xlsim.link.Link(
        config.downlink(scheme),
        num_bits_per_symbol=config.num_bits_per_symbol,
        num_symbols=config.num_symbols,
        coderate=coderate,
        num_pilots=config.num_pilots,
    )

    def error_rates(positions: Any, clusters: Any, ebno_db: Any, first_drop: Any) -> dict[str, Any]:
        groups = scheme.groups(clusters)
        out = link.run(None, ebno_db, positions=positions, groups=groups, first_drop=first_drop)
        return {key: out[key] for key in (*_ERROR_RATES, "served", "flagged", "valid")}

    return CompiledIfSafe(error_rates, [link.downlink])


def _simulate(
    config: BerConfig, link: Callable[..., Any], distance: float, ebno_db: float
) -> Arrays:
    """Return the results [trials, users] at one point."""
    from xlsim.link.seam import phy

    phy.config.seed = config.seed  # the same bits and noise for every scheme
    scenario = copy.copy(config)
    scenario.users = with_keys(config.users, {"distance": distance})
    batches = user_batches(scenario, config.trials, _ENTRIES_PER_SYMBOL * config.num_symbols)
    outputs = [
        link(positions, clusters, np.float64(ebno_db), np.int64(first_drop))
        for first_drop, positions, clusters in batches
    ]
    return joined(outputs, *_ERROR_RATES, "served", "flagged")


def _summarise(results: Arrays) -> dict[str, float]:
    """Return the mean rates of the served users; the others only decode noise.

    The 95% limits are over drops, since the errors within one go together.
    """
    served = results["served"]
    mean_served = served.sum(axis=1).mean()
    per_drop = {
        name: results[name].sum(axis=1, dtype=float, where=served) / mean_served
        for name in _ERROR_RATES
    }
    return {
        "ser": per_drop["ser"].mean(),
        "bler": per_drop["bler"].mean(),
        **statistics.columns({"ber": statistics.error_rate(per_drop["ber"])}),
        "flagged_users": int(results["flagged"].sum()),
        "trials": len(served),
    }


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    summary["ber"] = summary.ber.where(summary.ber > 0)  # a logarithmic axis has no place for 0
    cases = summary.groupby(["coderate", "distance"], sort=False)
    shape = summary.coderate.nunique(), summary.distance.nunique()
    with style.figure(folder / "ber", *shape, sharex=True, sharey=True, squeeze=False) as grid:
        for axes, ((rate, distance), rows) in zip(grid.flat, cases, strict=True):
            plots.curves(axes, rows, "ebno_db", "ber")
            code = "uncoded" if rate == 1 else f"LDPC, rate {rate:g}"
            axes.set_title(f"Users at {distance:g} to {2 * distance:g} m, {code}")
            axes.set(xlabel="Transmit $E_b/N_0$ (dB)", ylabel="Bit error rate", xscale="linear")
            axes.label_outer()
        lowest = summary.ber.dropna().to_numpy().min(initial=1e-2)
        grid[0, 0].set(ylim=(lowest / 2, 1), yscale="log")
        style.legend(grid)
