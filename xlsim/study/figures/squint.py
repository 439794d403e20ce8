"""Beam squint: SINR across a wide band, by sub-band (Sionna)."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from tqdm import tqdm

import xlsim
from xlsim.core.settings import Count, Each, Integer
from xlsim.core.units import BANDWIDTH
from xlsim.study.config.keys import BadKeyError
from xlsim.study.config.schema import Scenario
from xlsim.study.figures import Request
from xlsim.study.results import statistics, style, tables
from xlsim.study.run.plan import num_scatterers

MAX_ENTRIES = 200_000_000  # of one drop's channel, which is held several times over


@dataclass(kw_only=True)
class Config(Scenario):
    """The keys of configs/squint.yaml. Power and noise are those of one subcarrier."""

    band: Annotated[float, BANDWIDTH]
    num_subcarriers: Count
    subband_sizes: Annotated[list[int], Each(Integer())]
    trials: Count = 20

    def settle(self) -> None:
        super().settle()
        for key in ("users", "channel"):
            if getattr(self, key).name == "file":
                raise BadKeyError((key, "file"), "this figure needs a model, not a file")
        if self.band >= (limit := self.geometry.carrier_frequency):
            raise BadKeyError("band", f"must be below the carrier, {limit:g} Hz, got {self.band:g}")
        if max(self.subband_sizes) > self.num_subcarriers:
            raise BadKeyError(
                "subband_sizes",
                f"must be at most num_subcarriers, {self.num_subcarriers}, "
                f"got {max(self.subband_sizes)}",
            )
        paths = 1 + num_scatterers(self)
        entries = self.users.get("num_users") * self.geometry.num_elements * paths
        if entries * self.num_subcarriers > MAX_ENTRIES:
            raise BadKeyError(
                "num_subcarriers",
                f"users x elements x paths x subcarriers is {entries * self.num_subcarriers:,}; "
                f"the limit is {MAX_ENTRIES:,}",
            )


def run(request: Request) -> None:
    config = request.load(Config)
    spacing = config.band / config.num_subcarriers
    offsets = (np.arange(config.num_subcarriers) - config.num_subcarriers // 2) * spacing
    with request.output(config) as folder:
        drops = list(tqdm(_simulate(config), "squint", config.trials, unit="drop", disable=None))
        rows, spectra = [], []
        for name, size in drops[0]:
            sinr = np.stack([drop[name, size] for drop in drops])  # [drops, users, subcarriers]
            case = {"scheme": name, "subband_size": size, "subband_width": size * spacing}
            rows.append(case | _summarise(sinr))
            medians = statistics.to_db(np.median(sinr, axis=(0, 1)))
            spectrum = {"offset": offsets, "median_sinr_db": medians}
            spectra.append(pd.DataFrame(case | spectrum))
        summary = pd.DataFrame(rows).assign(trials=config.trials)
        tables.write_csv(summary, folder / "summary.csv")
        tables.write_csv(pd.concat(spectra), folder / "spectrum.csv")
    tables.show(summary[["scheme", "subband_size", "median_sinr_db", "mean_sum_rate"]])


def _simulate(config: Config) -> Iterator[dict[tuple[str, int], np.ndarray]]:
    """Yield, drop by drop, the SINR [users, subcarriers] of each scheme and sub-band size."""
    from xlsim.link.seam import phy

    num_users, count = config.users.get("num_users"), config.num_subcarriers
    grid = phy.ofdm.ResourceGrid(1, count, config.band / count, num_streams_per_tx=num_users)
    streams = phy.mimo.StreamManagement(np.ones([num_users, 1]), num_users)
    model = xlsim.link.ChannelModel(
        config.channel.build(), config.users.build(), normalize_delays=True
    )
    generate = phy.channel.GenerateOFDMChannel(model, grid, precision=config.precision)
    blocks = {
        (name, size): xlsim.link.PrecodedChannel(config.downlink(scheme), grid, streams, size)
        for name, scheme in config.schemes.items()
        for size in sorted({*config.subband_sizes, count})
    }
    for _ in range(config.trials):
        h, results = generate(1), {}
        for (name, size), block in blocks.items():
            groups = model.clusters if config.schemes[name].grouping == "clusters" else None
            effective = xlsim.to_numpy(block(h, positions=model.positions, groups=groups))
            results[name, size] = _sinr(effective[0, :, 0, 0, :, 0], config.noise)
        yield results


def _sinr(effective: np.ndarray, noise_power: float) -> np.ndarray:
    """[users, streams, subcarriers] to [users, subcarriers]."""
    power = np.abs(effective.astype(complex)) ** 2
    own = np.eye(len(power))[..., None]
    disturbance = (power * (1 - own)).sum(axis=1) + noise_power
    return (power * own).sum(axis=1) / np.maximum(disturbance, 1e-200)


def _summarise(sinr: np.ndarray) -> dict[str, float]:
    """Return the estimates of a study's summary, with their limits, over the whole band."""
    estimates = {
        "median_sinr_db": statistics.median_db(sinr.reshape(len(sinr), -1)),
        "mean_sum_rate": statistics.mean_sum(np.log2(1 + sinr).sum(1).mean(1), sinr.shape[1]),
    }
    return statistics.columns(estimates)


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    spectrum = tables.read_csv(folder / "spectrum.csv")
    spectrum = spectrum[spectrum.subband_size == spectrum.subband_size.max()]
    with style.figure(folder / "squint", ncols=2) as axes:
        for index, (name, rows) in enumerate(summary.groupby("scheme", sort=False)):
            line = style.line(index) | {"label": style.plain(str(name))}
            across = spectrum[spectrum.scheme == name]
            axes[0].plot(across.offset / 1e6, across.median_sinr_db, markevery=0.1, **line)
            axes[1].semilogx(rows.subband_width / 1e6, rows.mean_sum_rate, **line)
            limits = rows.mean_sum_rate_low, rows.mean_sum_rate_high
            axes[1].fill_between(
                rows.subband_width / 1e6, *limits, color=line["color"], alpha=0.15, linewidth=0
            )
        axes[0].set(xlabel="Offset from the carrier (MHz)", ylabel="Median SINR (dB)")
        axes[0].set_title("The carrier's beams on the whole band")
        axes[1].set(
            xlabel="Sub-band width (MHz)", ylabel="Mean sum rate (bit/s/Hz)", ylim=(0, None)
        )
        axes[1].set_title("New beams for each sub-band")
        style.legend(axes, columns=5)
