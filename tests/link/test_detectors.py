import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sionna.phy import mapping

from xlsim import to_numpy
from xlsim.link import GaussianDetector, HardDetector

NOISE = np.random.default_rng(0).normal(size=(20_000, 2)) @ [1, 1j] / 2**0.5


def test_qpsk_llrs_meet_the_closed_form():
    llr = to_numpy(GaussianDetector(precision="double")(NOISE, [0.3]))
    assert_allclose(llr, -(8**0.5) * NOISE.view(float) / 0.3, atol=1e-12)


def test_hard_decisions_are_the_nearest_point():
    points = to_numpy(mapping.Constellation("qam", 4).points)
    nearest = abs(NOISE[:, None] - points).argmin(axis=1)
    llr = to_numpy(HardDetector(4, precision="double")(NOISE, [5.0])).reshape(-1, 4)
    assert_array_equal((llr > 0) @ [8, 4, 2, 1], nearest)


def test_hard_llrs_have_the_reliability_of_the_binary_channel():
    llr = to_numpy(HardDetector()((1 + 1j) / 2**0.5 + 0.5 * NOISE, [0.25]))
    assert np.ptp(abs(llr)) == 0
    assert abs(llr[0]) == pytest.approx(np.log(1 / stats.norm.sf(2) - 1), rel=0.02)


@pytest.mark.parametrize("detector", [GaussianDetector, HardDetector])
@pytest.mark.parametrize("variance", [0, np.inf])
def test_extreme_variances_give_finite_llrs(detector, variance):
    assert np.isfinite(to_numpy(detector(6)(100 * NOISE[:50], [variance]))).all()
