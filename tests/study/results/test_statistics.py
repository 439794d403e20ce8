import numpy as np
import pytest
import scipy.stats

from xlsim.study.results import statistics


@pytest.fixture(scope="module")
def sinr():
    """ZF for 20,000 drops of four users on a line of 32 elements, in NumPy. Some collide."""
    sines = np.sin(np.random.default_rng(0).uniform(-1, 1, (20_000, 4, 1)))
    h = np.exp(1j * np.pi * sines * np.arange(32))
    return 25 / np.einsum("buu->bu", np.linalg.inv(h @ h.conj().swapaxes(1, 2))).real.clip(1e-9)


def coverage(limits, population, count):
    """The share of 400 samples whose limits do not miss the truth, and those withheld."""
    samples = np.random.default_rng(count).choice(population, (400, count))
    _, low, high = np.transpose([limits(sample) for sample in samples])
    missed = (low > population.mean()) | (high < population.mean())
    return 1 - missed.mean(), np.isnan(low).mean()


@pytest.mark.parametrize("count", [10, 30, 300])
def test_the_limits_of_a_sum_rate_hold_though_collisions_are_rare(sinr, count):
    rates = np.log2(1 + sinr).sum(axis=1)
    held, withheld = coverage(lambda x: statistics.mean_sum(x, 4), rates, count)
    assert held >= 0.94 and withheld == 0


def test_with_many_drops_they_are_close_to_students():
    values = np.random.default_rng(0).normal(260, 2, size=5000)
    low, high = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    _, ours_low, ours_high = statistics.mean_sum(values, 20)
    assert 1 < (ours_high - ours_low) / (high - low) < 1.15


@pytest.mark.parametrize(("snr", "most_withheld"), [(0.003, 0), (0.03, 0.5), (10, 1)])
def test_the_limits_of_an_error_rate_hold_or_are_withheld(sinr, snr, most_withheld):
    rates = scipy.stats.norm.sf(np.sqrt(snr * sinr)).mean(axis=1)
    held, withheld = coverage(statistics.error_rate, rates, 100)
    assert held >= 0.94 and withheld <= most_withheld


def test_the_limit_is_the_quantile_of_dirichlet_weights():
    rng = np.random.default_rng(3)
    values = rng.exponential(0.05, 40)
    means = [rng.dirichlet(np.ones(41), 200_000) @ np.r_[values, x] for x in (0, 0.5)]
    expected = values.mean(), np.quantile(means[0], 0.025), np.quantile(means[1], 0.975)
    assert statistics.error_rate(values) == pytest.approx(expected, rel=0.02)


def test_the_median_limits_cover_the_truth_although_a_drops_users_are_alike():
    rng = np.random.default_rng(1)
    covered = []
    for _ in range(400):
        decibels = 5 * rng.normal(size=(100, 1)) + rng.normal(size=(100, 20))
        median, low, high = statistics.median_db(10 ** (decibels / 10))
        assert median == pytest.approx(np.median(decibels))
        covered.append(low <= 0 <= high)
    assert 0.92 < np.mean(covered) < 0.98


def test_few_drops_have_no_limits_and_silent_users_give_no_nan():
    np.testing.assert_equal(statistics.median_db(np.array([[1.0, 100.0]])), (10, np.nan, np.nan))
    np.testing.assert_equal(statistics.mean_sum(np.full(9, 3.0), 1), (3, np.nan, np.nan))
    assert statistics.median_db(np.zeros((10, 2))) == (-np.inf,) * 3


def test_the_thinned_cdf_lies_on_the_full_one():
    values = np.random.default_rng(2).normal(size=999)
    x, share = statistics.cdf(values, 50)
    np.testing.assert_allclose(share[1:], scipy.stats.ecdf(values).cdf.evaluate(x[1:]))
    assert (share[0], x[0], x[-1]) == (0, values.min(), values.max())
