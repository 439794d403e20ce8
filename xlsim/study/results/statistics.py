"""Estimates with 95% confidence limits. Drops are independent; the users of one drop are not."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

CONFIDENCE = 0.95
LEAST_DROPS = 10  # with fewer, none of these limits keeps its confidence
_WIDEST_RATIO = 10  # an error rate whose upper limit is more times itself is not known at all

Interval = tuple[float, float, float]  # the estimate, and its lower and upper limit


def to_db(power: np.ndarray) -> np.ndarray:
    """Return 10 log10 of a ratio; zero gives minus infinity."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(power, dtype=np.float64)


def mean_sum(values: np.ndarray, num_users: int) -> Interval:
    """Return the mean of `values [drops]`, each a sum of the rates of so many users.

    Student's limits trust the sample to show the spread. But a rare drop in which two users
    collide may not be in it, so each limit allows for one unseen drop: one that loses two users'
    rates, or gains one's, or lies three standard deviations out, whichever is farthest.
    """
    centre = float(values.mean(dtype=np.float64)) if len(values) else math.nan
    if len(values) < LEAST_DROPS or not math.isfinite(centre):
        return centre, math.nan, math.nan
    each, usual = centre / num_users, 3 * values.std(ddof=1, dtype=np.float64)
    worst, best = max(centre - max(2 * each, usual), 0), centre + max(each, usual)
    return (
        centre,
        _limit(values, min(worst, values.min()), -1),
        _limit(values, max(best, values.max()), 1),
    )


def error_rate(values: np.ndarray) -> Interval:
    """Return the mean of each drop's bit error rate.

    A rare drop may hold most errors, so the upper limit allows for an unseen one that is all noise.
    Where that leaves the rate unknown, the drops are too few, and there are no limits.
    """
    centre, high = float(values.mean()), _limit(values, max(0.5, values.max()), 1)
    if len(values) < LEAST_DROPS or high > _WIDEST_RATIO * centre:
        return centre, math.nan, math.nan
    return centre, _limit(values, 0, -1), high


def _limit(values: np.ndarray, unseen: float, side: int) -> float:
    """Return Gaffke's limit: a quantile of the mean with Dirichlet weights, of one value more.

    It follows from three moments, by Wilson and Hilferty's form of the gamma distribution.
    """
    values = np.append(values.astype(np.float64), unseen)
    count, offsets = len(values), values - values.mean()
    variance = np.mean(offsets**2) / (count + 1)
    skew = variance and 2 * np.mean(offsets**3) / ((count + 1) * (count + 2)) / variance**1.5
    z, sixth = side * ndtri((1 + CONFIDENCE) / 2), skew / 6
    step = z - sixth
    quantile = step + sixth * step**2 + sixth**2 * step**3 / 3
    return float(np.clip(values.mean() + quantile * variance**0.5, values.min(), values.max()))


def quantile(values: np.ndarray, share: float, scale: Any = np.asarray) -> Interval:
    """Return a quantile of `values [drops, users]` on some scale, with Woodruff's limits.

    The share of a drop's users below it is an independent sample. The margin m of its mean gives
    the limits as the quantiles `share` - m and `share` + m. NaN marks a user that does not count.
    """
    is_there = ~np.isnan(values)
    if not is_there.any():
        return math.nan, math.nan, math.nan
    ordered, counts = np.sort(values[is_there]), is_there.sum(axis=1)
    last = len(ordered) - 1
    low, high = ordered[[math.floor(share * last), math.ceil(share * last)]]
    part = share * last % 1
    centre = float((1 - part) * scale(low) + part * scale(high) if part else scale(low))
    below = (values <= low).sum(axis=1)
    margin = _margin((below - counts * below.sum() / counts.sum()) / counts.mean())
    if math.isnan(margin):
        return centre, math.nan, math.nan
    ranks = (
        max(math.floor((share - margin) * last), 0),
        min(math.ceil((share + margin) * last), last),
    )
    return centre, float(scale(ordered[ranks[0]])), float(scale(ordered[ranks[1]]))


def median_db(sinr: np.ndarray) -> Interval:
    """Return the median in dB of linear `sinr [drops, users]`."""
    return quantile(sinr, 0.5, to_db)


def mean(values: np.ndarray, weights: np.ndarray | None = None) -> Interval:
    """Return the sum of `values [drops]` over that of their `weights`, with Student's limits."""
    weights = np.ones(len(values)) if weights is None else weights
    if not weights.any():
        return math.nan, math.nan, math.nan
    centre = float(values.sum() / weights.sum())
    margin = _margin((values - centre * weights) / weights.mean())
    return centre, centre - margin, centre + margin


def columns(intervals: dict[str, Interval]) -> dict[str, float]:
    """Return each estimate and its limits as the columns NAME, NAME_low and NAME_high."""
    return {
        name + suffix: value
        for name, interval in intervals.items()
        for suffix, value in zip(("", "_low", "_high"), interval, strict=True)
    }


def cdf(values: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `steps` corners of the empirical CDF, as values and shares, from share 0."""
    ordered = np.sort(values[~np.isnan(values)])
    counts = np.linspace(0, ordered.size, min(steps, ordered.size) + 1).round().astype(int)
    return ordered[np.maximum(counts - 1, 0)], counts / ordered.size


def cdf_margin(count: int) -> float:
    """Return the half-width of the Dvoretzky-Kiefer-Wolfowitz band round an empirical CDF."""
    return math.sqrt(math.log(2 / (1 - CONFIDENCE)) / (2 * count))


def _margin(values: np.ndarray) -> float:
    if len(values) < LEAST_DROPS or not np.isfinite(values).all():
        return math.nan
    error = values.std(ddof=1, dtype=np.float64) / math.sqrt(len(values))
    return float(stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2) * error)
