import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xlsim
from tests.support import values


def test_sector_users_are_uniform_over_the_hexagon_beyond_the_least_distance():
    array = xlsim.URA(position=(100, -50, 25), orientation=(150, 10, 0))
    users = values(xlsim.SectorUsers(20, "uma", array)(500)[0]).reshape(-1, 3)
    found = (users[:, 0] - 100 + 1j * (users[:, 1] + 50)) * np.exp(-1j * np.radians(150))
    plain = np.random.default_rng(0).uniform([0, -170], [340, 170], (40000, 2)) @ [1, 1j]
    normals, side = np.exp(1j * np.radians(np.arange(30, 390, 60))), 500 / 3

    def is_inside(z):
        return (((z[:, None] - side) / normals).real.max(1) <= side * 0.75**0.5) & (abs(z) >= 35)

    assert is_inside(found).all() and (users[:, 2] == 1.5).all()
    for measure in (abs, np.angle, np.real):
        assert stats.ks_2samp(measure(found), measure(plain[is_inside(plain)])).statistic < 0.02


def test_indoor_users_stand_on_the_floors_of_buildings_with_four_to_eight():
    heights = values(xlsim.SectorUsers(10, indoor=0.8)(2000)[0])[..., 2]
    is_indoor = heights.max(0) > 1.5
    floors = ((heights[:, is_indoor] - 1.5) / 3).ravel().astype(int)
    expected = np.mean([(np.arange(8) < count) / count for count in range(4, 9)], axis=0)
    assert is_indoor.sum() == 8
    assert_allclose(np.bincount(floors) / floors.size, expected, atol=0.01)


def test_hall_users_fill_the_floor_and_keep_their_distance():
    array = xlsim.URA(position=(10, 5, 8))
    users = values(xlsim.HallUsers(20, "inf_dh", array, min_distance=4)(500)[0]).reshape(-1, 3)
    assert 4 <= np.linalg.norm(users[:, :2] - [10, 5], axis=1).min() < 4.2
    assert stats.kstest(users[:, 0], stats.uniform(-60, 120).cdf).statistic < 0.02
    assert_allclose([users.min(0), users.max(0)], [[-60, -30, 1.5], [60, 30, 1.5]], atol=0.1)


@pytest.mark.parametrize("kind", [xlsim.SectorUsers, xlsim.HallUsers])
def test_a_least_distance_that_leaves_no_room_is_refused(kind):
    with pytest.raises(ValueError, match=r"min_distance must be at most .* got 90 m"):
        kind(min_distance=90)
