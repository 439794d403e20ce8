"""Beam squint: SINR across a wide band, by sub-band (Sionna)."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

import xlsim
from xlsim.core.settings import Count, Each, Integer
from xlsim.core.units import BANDWIDTH
from xlsim.study.config.keys import BadKeyError
from xlsim.study.config.schema import Scenario
from xlsim.study.figures import Request
from xlsim.study.results import plots, statistics, style, tables
from xlsim.study.run.plan import num_scatterers

MAX_ENTRIES = 200_000_000  # of one drop's channel, which is held several times over


@dataclass(kw_only=True)
class SquintConfig(Scenario):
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


class _BandScore(NamedTuple):
    """A drop's `sinr` [subcarriers, users], NaN for a user who is not served, and mean sum rate."""

    sinr: np.ndarray
    sum_rate: float


def run(request: Request) -> None:
    config = request.load(SquintConfig)
    spacing = config.band / config.num_subcarriers
    offsets = (np.arange(config.num_subcarriers) - config.num_subcarriers // 2) * spacing
    with request.output(config) as folder:
        drops = list(tqdm(_simulate(config), "squint", config.trials, unit="drop", disable=None))
        rows, spectra = [], []
        for name, size in drops[0]:
            sinr = np.stack([drop[name, size].sinr for drop in drops])
            sum_rates = np.array([drop[name, size].sum_rate for drop in drops])
            case = {"scheme": name, "subband_size": size, "subband_width": size * spacing}
            rows.append({**case, **_summarise(sinr, sum_rates), "trials": config.trials})
            medians = statistics.to_db(np.nanmedian(sinr, axis=(0, 2)))
            spectra.append(pd.DataFrame({**case, "offset": offsets, "median_sinr_db": medians}))
        summary = pd.DataFrame(rows)
        tables.write_csv(summary, folder / "summary.csv")
        tables.write_csv(spectra, folder / "spectrum.csv")
    tables.show(summary[["scheme", "subband_size", "median_sinr_db", "mean_sum_rate"]])


def _simulate(config: SquintConfig) -> Iterator[dict[tuple[str, int], _BandScore]]:
    """Yield, drop by drop, the score of each scheme and sub-band size."""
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
    time_shares = {name: _time_share(config, scheme) for name, scheme in config.schemes.items()}
    for _ in range(config.trials):
        h = generate(1)
        scores = {}
        for (name, size), block in blocks.items():
            groups = config.schemes[name].groups(model.clusters)
            effective = block(h, positions=model.positions, groups=groups)
            scores[name, size] = _score(effective, config.noise, time_shares[name])
        yield scores


def _time_share(config: SquintConfig, scheme: Any) -> float:
    """Return the share of the time that a scheme's pilots leave for data."""
    if not (config.estimate or scheme.estimators):
        return 1.0
    positions, _ = config.users.build()(1)
    return float(xlsim.to_numpy(config.downlink(scheme)(positions)["time_share"]).max())


def _score(effective: Any, noise_power: float, time_share: float) -> _BandScore:
    """Score one drop's effective channel, as `PrecodedChannel` gives it, with the powers in it."""
    from xlsim.chain.score import score_alone
    from xlsim.core import ops

    # Sionna's axes of length 1 go, and each subcarrier becomes a row of the batch.
    num_users, num_subcarriers = effective.shape[1], effective.shape[-1]
    coupling = xlsim.to_numpy(effective).reshape(num_users, num_users, num_subcarriers)
    coupling = np.moveaxis(coupling, -1, 0)
    ones = ops.full((num_subcarriers, num_users), 1, "float64")
    out = score_alone(
        ops.convert(coupling),
        power=ones,
        groups=ops.full((num_subcarriers, num_users), 0, "int32"),
        noise_power=ops.full((num_subcarriers, 1), noise_power, "float64"),
        time_share=time_share * ones,
    )
    has_beam = coupling.any(axis=1)
    sinr = np.where(has_beam, xlsim.to_numpy(out["sinr"]), np.nan)
    return _BandScore(sinr, float(xlsim.to_numpy(out["sum_rate"]).mean()))


def _summarise(sinr: np.ndarray, sum_rates: np.ndarray) -> dict[str, float]:
    """Return the estimates of a study's summary, from `sinr` [drops, subcarriers, users]."""
    num_served = np.isfinite(sinr).sum(axis=2).mean()
    estimates = {
        "median_sinr_db": statistics.median_db(sinr.reshape(len(sinr), -1)),
        "mean_sum_rate": statistics.mean_sum(sum_rates, max(num_served, 1)),
    }
    return statistics.columns(estimates)


def plot(folder: Path) -> None:
    summary = tables.read_csv(folder / "summary.csv")
    summary["mhz"] = summary.subband_width / 1e6
    spectrum = tables.read_csv(folder / "spectrum.csv")
    spectrum["mhz"] = spectrum.offset / 1e6
    whole_band = spectrum[spectrum.subband_size == spectrum.subband_size.max()]
    with style.figure(folder / "squint", ncols=2) as (left, right):
        plots.curves(left, whole_band, "mhz", "median_sinr_db", markevery=0.1)
        left.set_title("The carrier's beams on the whole band")
        left.set_xlabel("Offset from the carrier (MHz)")
        plots.curves(right, summary, "mhz", "mean_sum_rate")
        right.set_title("New beams for each sub-band")
        right.set(xlabel="Sub-band width (MHz)", xscale="log", ylim=(0, None))
        style.legend([left, right], columns=5)
