"""Estimates with 95% confidence limits. Drops are independent; the users of one drop are not."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

CONFIDENCE = 0.95
LEAST_DROPS = 10  # with fewer, none of these limits keeps its confidence

_LOWER, _UPPER = (1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2  # the probabilities of the two limits
_WIDEST_RATIO = 10  # an error rate whose upper limit is more times itself is not known at all
_ERROR_RATE_OF_NOISE = 0.5


class Interval(NamedTuple):
    """An estimate and its confidence limits. What the drops do not tell is NaN."""

    estimate: float = math.nan
    low: float = math.nan
    high: float = math.nan


def columns(intervals: Mapping[str, Interval]) -> dict[str, float]:
    """Return each estimate and its limits as the columns NAME, NAME_low and NAME_high."""
    found: dict[str, float] = {}
    for name, (estimate, low, high) in intervals.items():
        found |= {name: estimate, f"{name}_low": low, f"{name}_high": high}
    return found


def to_db(power: np.ndarray) -> np.ndarray:
    """Return 10 log10 of a ratio; zero gives minus infinity."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(power, dtype=np.float64)


def mean(totals: np.ndarray, counts: np.ndarray, at_most: float = math.inf) -> Interval:
    """Return `sum(totals) / sum(counts)`, both `[drops]` and at least 0, with Student's limits."""
    if not counts.any():
        return Interval()
    estimate = float(totals.sum() / counts.sum())
    margin = _ratio_margin(totals, counts)
    low, high = np.clip([estimate - margin, estimate + margin], 0, at_most)
    return Interval(estimate, float(low), float(high))


def proportion(hits: np.ndarray, counts: np.ndarray) -> Interval:
    """Return the share of `hits [drops]` among `counts [drops]` users.

    Student's limits shrink to nothing if no drop has a hit. So they are widened to those of Clopper
    and Pearson, which would hold if all users were independent.
    """
    estimate, low, high = mean(hits, counts, at_most=1)
    if math.isnan(low):
        return Interval(estimate)
    num_hits = hits.sum()
    num_misses = counts.sum() - num_hits
    exact_low = betaincinv(num_hits, num_misses + 1, _LOWER) if num_hits else 0.0
    exact_high = betaincinv(num_hits + 1, num_misses, _UPPER) if num_misses else 1.0
    return Interval(estimate, min(low, float(exact_low)), max(high, float(exact_high)))


def mean_sum(values: np.ndarray, num_users: float) -> Interval:
    """Return the mean of `values [drops]`, each a sum of the rates of so many served users.

    Student's limits trust the sample to show the spread. But a rare drop in which two users
    collide may not be in it, so each limit allows for one unseen drop: one that loses two users'
    rates, or gains one's, or lies three standard deviations out, whichever is farthest.
    """
    estimate = float(values.mean(dtype=np.float64)) if len(values) else math.nan
    if len(values) < LEAST_DROPS or not math.isfinite(estimate):
        return Interval(estimate)
    user_rate = estimate / num_users
    three_deviations = 3 * values.std(ddof=1, dtype=np.float64)
    worst = max(estimate - max(2 * user_rate, three_deviations), 0)
    best = estimate + max(user_rate, three_deviations)
    low = _gaffke_limit(values, min(worst, values.min()), _LOWER)
    high = _gaffke_limit(values, max(best, values.max()), _UPPER)
    return Interval(estimate, low, high)


def error_rate(values: np.ndarray) -> Interval:
    """Return the mean of each drop's bit error rate.

    A rare drop may hold most errors, so the upper limit allows for an unseen one that is all noise.
    Where that leaves the rate unknown, the drops are too few, and there are no limits.
    """
    estimate = float(values.mean())
    high = _gaffke_limit(values, max(_ERROR_RATE_OF_NOISE, values.max()), _UPPER)
    if len(values) < LEAST_DROPS or high > _WIDEST_RATIO * estimate:
        return Interval(estimate)
    return Interval(estimate, _gaffke_limit(values, 0, _LOWER), high)


def quantile(values: np.ndarray, share: float, scale: Callable[[Any], Any] = float) -> Interval:
    """Return a quantile of `values [drops, users]` on some scale, with Woodruff's limits.

    The share of a drop's users below it is an independent sample. The margin m of its mean gives
    the limits as the quantiles `share` - m and `share` + m. NaN marks a user that does not count.
    """
    is_counted = ~np.isnan(values)
    if not is_counted.any():
        return Interval()
    ordered = np.sort(values[is_counted])
    last = len(ordered) - 1
    rank = share * last
    below, above = ordered[math.floor(rank)], ordered[math.ceil(rank)]
    estimate = float(scale(below))
    if weight := rank % 1:
        estimate = (1 - weight) * estimate + weight * float(scale(above))

    margin = _ratio_margin((values <= below).sum(axis=1), is_counted.sum(axis=1))
    if math.isnan(margin):
        return Interval(estimate)
    # If the limit lies beyond the sample, all that is known is that no rate or SINR is below 0.
    low = ordered[math.floor((share - margin) * last)] if margin <= share else min(ordered[0], 0)
    high = ordered[min(math.ceil((share + margin) * last), last)]
    return Interval(estimate, float(scale(low)), float(scale(high)))


def median_db(sinr: np.ndarray) -> Interval:
    """Return the median in dB of linear `sinr [drops, users]`."""
    return quantile(sinr, 0.5, to_db)


def cdf(values: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `steps` corners of the empirical CDF, as values and shares, from share 0."""
    ordered = np.sort(values[~np.isnan(values)])
    if not ordered.size:
        return ordered, ordered
    counts = np.linspace(0, ordered.size, min(steps, ordered.size) + 1).round().astype(int)
    return ordered[np.maximum(counts - 1, 0)], counts / ordered.size


def cdf_margin(count: int) -> float:
    """Return the half-width of the Dvoretzky-Kiefer-Wolfowitz band round an empirical CDF."""
    return math.sqrt(math.log(2 / (1 - CONFIDENCE)) / (2 * count))


def _ratio_margin(totals: np.ndarray, counts: np.ndarray) -> float:
    """Return Student's margin for `sum(totals) / sum(counts)`, which is linearised for this."""
    residuals = (totals - counts * totals.sum() / counts.sum()) / counts.mean()
    if np.count_nonzero(counts) < LEAST_DROPS or not np.isfinite(residuals).all():
        return math.nan
    standard_error = residuals.std(ddof=1, dtype=np.float64) / math.sqrt(len(residuals))
    return float(stdtrit(len(residuals) - 1, _UPPER) * standard_error)


def _gaffke_limit(values: np.ndarray, unseen: float, probability: float) -> float:
    """Return a quantile of the mean, with Dirichlet weights, of `values` and one unseen value.

    It follows from three moments, by Wilson and Hilferty's form of the gamma distribution.
    """
    values = np.append(values.astype(np.float64), unseen)
    count = len(values)
    offsets = values - values.mean()
    variance = np.mean(offsets**2) / (count + 1)
    third_moment = 2 * np.mean(offsets**3) / ((count + 1) * (count + 2))
    skewness = third_moment / variance**1.5 if variance else 0.0
    # In standard deviations it is ((1 + k (z - k))^3 - 1) / (3 k), for the normal quantile z and
    # k = skewness / 6. Multiplied out, this also holds for k = 0.
    k = skewness / 6
    shifted = ndtri(probability) - k
    deviations = shifted + k * shifted**2 + k**2 * shifted**3 / 3
    return float(np.clip(values.mean() + deviations * variance**0.5, values.min(), values.max()))
