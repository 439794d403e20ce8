import numpy as np
import pytest
import scipy.stats

from xlsim.study import statistics


def test_the_mean_has_students_limits():
    values = np.random.default_rng(0).normal(size=7)
    limits = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    assert statistics.mean(values) == pytest.approx((values.mean(), *limits))


def test_the_median_limits_cover_the_truth_although_a_drops_users_are_alike():
    rng = np.random.default_rng(1)
    covered = []
    for _ in range(400):
        decibels = 5 * rng.normal(size=(100, 1)) + rng.normal(size=(100, 20))
        median, low, high = statistics.median_db(10 ** (decibels / 10))
        assert median == pytest.approx(np.median(decibels))
        covered.append(low <= 0 <= high)
    assert 0.92 < np.mean(covered) < 0.98


def test_one_drop_has_no_limits_and_silent_users_give_no_nan():
    np.testing.assert_equal(statistics.median_db(np.array([[1.0, 100.0]])), (10, np.nan, np.nan))
    np.testing.assert_equal(statistics.mean(np.array([3.0])), (3, np.nan, np.nan))
    assert statistics.median_db(np.zeros((3, 2))) == (-np.inf,) * 3


def test_the_thinned_cdf_lies_on_the_full_one():
    values = np.random.default_rng(2).normal(size=999)
    x, share = statistics.cdf(values, 50)
    np.testing.assert_allclose(share[1:], scipy.stats.ecdf(values).cdf.evaluate(x[1:]))
    assert (share[0], x[0], x[-1]) == (0, values.min(), values.max())
