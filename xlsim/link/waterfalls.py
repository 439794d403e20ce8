"""The block error rate of a 5G LDPC code at an SNR, from the measurements in waterfalls.csv."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

_NEVER_DB = 20.0  # the gap to Shannon's limit of a code that did not decode


def base_graph(k: int, rate: float) -> int:
    """Which of its two graphs TS 38.212, clause 7.2.2, gives a block of ``k`` bits."""
    return 2 if k <= 292 or (k <= 3824 and rate <= 0.67) or rate <= 0.25 else 1


class Waterfall:
    """The errors of ``k`` information bits in ``n``, on QAM with ``order`` bits a symbol.

    The gap to Shannon's limit is interpolated over the rate and over ``1 / sqrt(k)``. The probit of
    the error rate is linear in the SNR in dB between the measured rates, and beyond them.
    """

    def __init__(self, order: int, k: int, n: int) -> None:
        rate = k / n
        sizes, gaps = [], []
        for size, rates, gap in _gaps(order, base_graph(k, rate)):
            sizes.append(-(size**-0.5))
            gaps.append([np.interp(rate, rates, x) for x in gap])
        gap = np.array([np.interp(-(k**-0.5), sizes, x) for x in np.transpose(gaps)])
        self.snrs_db = _shannon_db(order * rate) + gap + 1e-6 * np.arange(len(gap))
        self.probits = special.ndtri([float(bler) for bler in _measured().columns[4:]])
        self.decodes = rate <= 0.95 and gap[1] < _NEVER_DB / 2

    def bler(self, snr_db: np.ndarray) -> np.ndarray:
        """The error rate at some SNRs."""
        return special.ndtr(_through(self.snrs_db, self.probits, snr_db))

    def snr_db(self, bler: float) -> float:
        """The SNR for an error rate."""
        return float(_through(-self.probits, self.snrs_db, -special.ndtri(bler)))


def _through(xs: np.ndarray, ys: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The two straight lines that meet in the middle one of three points."""
    return ys[1] + (x - xs[1]) * np.where(x < xs[1], *(np.diff(ys) / np.diff(xs)))


def _shannon_db(bits_per_symbol: np.ndarray | float) -> np.ndarray:
    return 10 * np.log10(2**bits_per_symbol - 1)


@functools.cache
def _gaps(order: int, graph: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """For each measured size: its rates, and its gaps [error rate, rate] to Shannon's limit."""
    table, found = _measured(), []
    codes = table[(table.order == order) & (table.graph == graph)]
    for size, rows in codes.sort_values("n", ascending=False).groupby("k"):
        rates = (rows.k / rows.n).to_numpy()
        gaps = rows.iloc[:, 4:].to_numpy().T - _shannon_db(order * rates)
        found.append((size, rates, np.minimum(gaps, _NEVER_DB)))
    return found


@functools.cache
def _measured() -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_suffix(".csv"), comment="#")
