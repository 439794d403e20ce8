"""Bit error rate, uncoded and coded, near and far (Sionna)."""

import copy
import itertools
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
from xlsim.study.inputs.drops import generated
from xlsim.study.results import statistics, style, tables
from xlsim.study.run.plan import BATCH_ENTRIES

_RATES = ("ser", "bler", "ber")


@dataclass(kw_only=True)
class Config(Scenario):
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
        for key in self.users.given.keys() & {"distance", "file"}:
            raise BadKeyError(("users", key), "this figure drops users at each of its `distances`")
        for key in ("noise_power", "bandwidth"):
            if self.given(key) and not self.channel.get("path_loss"):
                raise BadKeyError(key, "ebno_db sets the noise in this figure")


def run(request: Request) -> None:
    config = request.load(Config)
    with request.output(config) as folder:
        # All links are made first, so that a bad setting shows before any time is spent.
        cases = itertools.product(config.schemes, (None, config.coderate))
        links = {(name, rate): _link(config, name, rate) for name, rate in cases}
        points = list(itertools.product(links, config.distances, config.ebno_db))
        rows = []
        for (name, rate), distance, ebno_db in tqdm(points, "ber", unit="point", disable=None):
            point = {"distance": distance, "coderate": rate or 1.0, "ebno_db": ebno_db}
            per_drop = _simulate(config, links[name, rate], distance, ebno_db)
            rows.append(point | {"scheme": name} | _summarise(per_drop))
        summary = pd.DataFrame(rows)
        tables.write_csv(summary, folder / "summary.csv")
    shown = summary[summary.ebno_db.isin(config.ebno_db[::-3])]
    shown = shown.pivot_table("ber", ["distance", "coderate", "scheme"], "ebno_db", sort=False)
    tables.show(shown.rename(columns="BER at {:g} dB".format).reset_index())


def _link(config: Config, name: str, coderate: float | None) -> Any:
    """Return a function from drops and Eb/N0 to each user's error rates."""
    scheme = config.schemes[name]
    link = xlsim.link.Link(
        config.downlink(scheme),
        num_bits_per_symbol=config.num_bits_per_symbol,
        num_symbols=config.num_symbols,
        coderate=coderate,
        num_pilots=config.num_pilots,
    )

    def rates(positions: Any, clusters: Any, ebno_db: Any, first_drop: Any) -> dict[str, Any]:
        groups = clusters if scheme.grouping == "clusters" else None
        out = link.run(None, ebno_db, positions=positions, groups=groups, first_drop=first_drop)
        return {key: out[key] for key in (*_RATES, "flagged", "valid")}

    compiled = xlsim.compile(rates) if link.compilable else rates

    def checked(*inputs: Any) -> dict[str, Any]:
        out = compiled(*inputs)
        # Compiled code cannot raise, so a bad drop is run again to get its message.
        return out if xlsim.to_numpy(out["valid"]).all() else rates(*inputs)

    return checked


def _simulate(config: Config, link: Any, distance: float, ebno_db: float) -> dict[str, np.ndarray]:
    """Return the results [trials, users] at one point."""
    from xlsim.link.seam import phy

    phy.config.seed = config.seed  # the same bits and noise for every scheme
    scenario = copy.copy(config)
    scenario.users = with_keys(config.users, {"distance": distance})
    per_user = max(config.geometry.num_elements, 8 * config.num_symbols)
    batch_size = max(1, BATCH_ENTRIES // (config.users.get("num_users") * per_user))
    batches = []
    for first in range(0, config.trials, batch_size):
        drops = generated(scenario, min(batch_size, config.trials - first), first)
        batches.append(link(*drops, np.float64(ebno_db), np.int64(first)))
    return {k: np.concatenate([xlsim.to_numpy(out[k]) for out in batches]) for k in batches[0]}


def _summarise(results: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return the mean rates. The 95% limits are over drops: errors within one go together."""
    _, low, high = statistics.error_rate(results["ber"].mean(axis=1, dtype=float))
    return {
        **{name: results[name].mean(dtype=float) for name in _RATES},
        "ber_low": low,
        "ber_high": high,
        "flagged_users": int(results["flagged"].sum()),
        "trials": len(results["ber"]),
    }


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    rates, distances = summary.coderate.unique(), summary.distance.unique()
    layout: dict[str, Any] = {"sharex": True, "sharey": True, "squeeze": False}
    with style.figure(folder / "ber", len(rates), len(distances), **layout) as axes:
        for (row, rate), (column, distance) in itertools.product(
            enumerate(rates), enumerate(distances)
        ):
            panel = axes[row, column]
            _curves(panel, summary[(summary.coderate == rate) & (summary.distance == distance)])
            code = "uncoded" if rate == 1 else f"LDPC, rate {rate:g}"
            panel.set_title(f"Users at {distance:g} to {2 * distance:g} m, {code}")
            panel.set(xlabel="Transmit $E_b/N_0$ (dB)", ylabel="Bit error rate")
            panel.label_outer()
        lowest = summary.ber[summary.ber > 0].to_numpy().min(initial=1e-2)
        axes[0, 0].set(ylim=(lowest / 2, 1), yscale="log")
        style.legend(axes)


def _curves(panel: Any, summary: pd.DataFrame) -> None:
    """Draw a curve for each scheme, leaving out the points with no error."""
    for index, (name, rows) in enumerate(summary.groupby("scheme", sort=False)):
        rows = rows[rows.ber > 0].sort_values("ebno_db")
        line = style.line(index)
        panel.plot(rows.ebno_db, rows.ber, label=style.plain(str(name)), **line)
        panel.fill_between(
            rows.ebno_db, rows.ber_low, rows.ber_high, color=line["color"], alpha=0.15, linewidth=0
        )
