"""Estimates with 95% confidence limits. Drops are independent; the users of one drop are not."""

import math

import numpy as np
from scipy.special import stdtrit

CONFIDENCE = 0.95

Interval = tuple[float, float, float]  # the estimate, and its lower and upper limit


def to_db(power: np.ndarray) -> np.ndarray:
    """Return 10 log10 of a ratio; zero gives minus infinity."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(power, dtype=np.float64)


def mean(values: np.ndarray) -> Interval:
    """Return the mean of `values [drops]`, with Student's limits; one drop gives no limits."""
    if len(values) == 0:
        return math.nan, math.nan, math.nan
    centre, margin = float(values.mean(dtype=np.float64)), _margin(values)
    return centre, centre - margin, centre + margin


def median_db(sinr: np.ndarray) -> Interval:
    """Return the median in dB of linear `sinr [drops, users]`, with Woodruff's limits.

    The share of a drop's users below the median is an independent sample. The margin m of its mean
    gives the limits as the quantiles 1/2 - m and 1/2 + m.
    """
    if sinr.size == 0:
        return math.nan, math.nan, math.nan
    last = sinr.size - 1
    ordered = np.sort(sinr, axis=None)
    middle = ordered[[last // 2, sinr.size // 2]]
    centre = float(to_db(middle).mean())
    margin = _margin((sinr <= middle[0]).mean(axis=1))
    if math.isnan(margin):
        return centre, math.nan, math.nan
    rank = max(math.floor((0.5 - margin) * last), 0)
    low, high = to_db(ordered[[rank, last - rank]])
    return centre, float(low), float(high)


def columns(intervals: dict[str, Interval]) -> dict[str, float]:
    """Return each estimate and its limits as the columns NAME, NAME_low and NAME_high."""
    return {
        name + suffix: value
        for name, interval in intervals.items()
        for suffix, value in zip(("", "_low", "_high"), interval, strict=True)
    }


def cdf(values: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `steps` corners of the empirical CDF, as values and shares, from share 0."""
    ordered = np.sort(values, axis=None)
    counts = np.linspace(0, ordered.size, min(steps, ordered.size) + 1).round().astype(int)
    return ordered[np.maximum(counts - 1, 0)], counts / ordered.size


def cdf_margin(count: int) -> float:
    """Return the half-width of the Dvoretzky-Kiefer-Wolfowitz band round an empirical CDF."""
    return math.sqrt(math.log(2 / (1 - CONFIDENCE)) / (2 * count))


def _margin(values: np.ndarray) -> float:
    if len(values) < 2 or not np.isfinite(values).all():
        return math.nan
    error = values.std(ddof=1, dtype=np.float64) / math.sqrt(len(values))
    return float(stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2) * error)
