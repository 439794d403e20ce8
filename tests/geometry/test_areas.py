import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xlsim
from tests.support import values
from xlsim.core import ops
from xlsim.geometry.buildings import indoors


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
    floors = ((heights - 1.5) / 3).ravel().astype(int)
    indoor = np.mean([(np.arange(8) < count) / count for count in range(4, 9)], axis=0)
    expected = 0.8 * indoor + 0.2 * (np.arange(8) == 0)
    assert_allclose(np.bincount(floors) / floors.size, expected, atol=0.008)
    assert (heights > 1.5).sum(1).max() == 8
    assert_allclose((heights > 1.5).mean(0), 1 - expected[0], atol=0.04)  # whatever a user's number


def test_no_sector_gets_more_users_than_another_or_only_outdoor_ones():
    arrays = xlsim.Sites([[1000 * i, 0, 10] for i in range(5)], 3).arrays(xlsim.URA())
    users = xlsim.SectorUsers(154, array=arrays, indoor=0.8)
    positions, sectors = values(users(300))
    is_in = sectors[..., None] == np.arange(15)
    assert set(is_in.sum(1).ravel()) == {10, 11}
    assert_allclose(is_in.sum(1).mean(0), 154 / 15, atol=0.09)
    assert (np.round(positions[..., 0] / 1000) == sectors // 3).all()
    upstairs = (is_in & (positions[..., 2:] > 1.5)).sum(1)
    assert_allclose(upstairs.mean(0), upstairs.mean(), rtol=0.05)
    assert (upstairs == 0).mean() < 0.002
    compiled = values(ops.kernel(lambda first: users(2, first))(np.array(5)))
    assert_allclose(compiled[0], positions[5:7], atol=1e-9)


@pytest.mark.parametrize("dropped_indoors", [0.0, 0.8])
def test_the_channel_finds_the_share_of_indoor_users_by_their_places(dropped_indoors):
    positions = values(xlsim.SectorUsers(10, indoor=dropped_indoors)(1000)[0])
    is_indoor, order = indoors(0.8, positions), np.random.default_rng(0).permutation(10)
    assert (is_indoor.sum(1) == 8).all() and is_indoor[positions[..., 2] > 1.5].all()
    assert (indoors(0.8, positions[:, order]) == is_indoor[:, order]).all()
    assert_allclose(is_indoor.mean(0), 0.8, atol=0.05)
    for coordinate in positions[..., 0], positions[..., 1]:
        assert stats.ks_2samp(coordinate[is_indoor], coordinate[~is_indoor]).statistic < 0.05
    assert not indoors(0, positions).any()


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
