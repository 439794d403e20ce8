"""Where users tie, their places in the list decide nothing."""

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xlsim
from tests.support import DOUBLE, channels, drops, rayleigh, values

ORDER = [4, 2, 5, 0, 3, 1]


@pytest.mark.parametrize("kind", [xlsim.GreedySelection, xlsim.SemiOrthogonalSelection])
def test_users_of_equal_gain_are_chosen_equally_often(kind):
    h = channels(drops(600)[0], xlsim.URA(4, 4, 2e9))
    assert_allclose(values(kind(1)(h)).mean(0), 1 / 6, atol=0.05)
    assert_allclose(values(kind(1)(h[:, :2])).mean(0), 1 / 2, atol=0.07)
    assert_array_equal(values(kind(3)(h[:20, ORDER])), values(kind(3)(h[:20]))[:, ORDER])


def test_an_unfinished_kaczmarz_treats_users_alike():
    h, precoder = rayleigh(3, 6, 8), xlsim.Kaczmarz(8, 0.1, **DOUBLE)
    assert_allclose(values(precoder(h[:, ORDER])), values(precoder(h))[..., ORDER], atol=1e-12)


@pytest.mark.parametrize(
    "precoder", [xlsim.ZF(), xlsim.ZF(**DOUBLE), xlsim.TZF(xlsim.URA(8, 1, 2e9))]
)
def test_who_gives_way_among_dependent_users_follows_from_their_channels(precoder):
    h = rayleigh(3, 6, 8)
    h[:, 5] = h[:, 0] + 0.7j * h[:, 1]
    assert values(precoder.beams(h).flagged)[0].tolist() == [True, True, False, False, False, True]
    assert_allclose(values(precoder(h[:, ORDER])), values(precoder(h))[..., ORDER], atol=1e-5)
