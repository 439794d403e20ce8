import numpy as np
import pytest
from scipy import stats

import xlsim
from tests.support import drops, values


def spherical(positions):
    x, y, z = np.moveaxis(positions, -1, 0)
    r = np.linalg.norm(positions, axis=-1)
    return r, np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z / r))


def test_distributions():
    positions, _ = drops(3000, num_users=4, distance=100, azimuth_spread=50, cluster_spread=2)
    r, azimuth, elevation = spherical(positions)
    assert positions.dtype == np.float64
    assert stats.kstest(r.ravel(), stats.uniform(100, 100).cdf).pvalue > 1e-3
    assert stats.kstest(azimuth.ravel(), stats.uniform(-50, 100).cdf).pvalue > 1e-3
    within = elevation[:, 0] - elevation[:, 1]
    assert stats.kstest(within, stats.norm(0, 2 * np.sqrt(2)).cdf).pvalue > 1e-3
    assert np.std(elevation[:, 0]) == pytest.approx(np.hypot(60 / np.sqrt(3), 2), rel=0.03)
    independent = np.corrcoef([r[:, 0], r[:, 1], azimuth[:, 0], elevation[:, 0], elevation[:, 2]])
    assert np.abs(independent - np.eye(5)).max() < 0.06


def test_even_azimuths():
    _, azimuth, _ = spherical(drops(2, num_users=5, azimuths="even")[0])
    np.testing.assert_allclose(azimuth, [[-60, -30, 0, 30, 60]] * 2, atol=1e-12)


@pytest.mark.parametrize(
    ("clusters", "sizes"), [(3, [7, 7, 6]), (6, [4, 3, 3, 4, 3, 3]), (1, [20])]
)
def test_clusters_are_blocks_and_never_empty(clusters, sizes):
    labels = drops(1, num_users=20, num_clusters=clusters)[1][0]
    assert labels.tolist() == np.repeat(range(clusters), sizes).tolist()


def test_a_drop_depends_only_on_its_seed_and_number():
    whole, users = drops(7, num_users=20, distance=750, cluster_spread=1)[0], xlsim.ClusteredUsers()
    pieces = [values(users(size)[0]) for size in (1, 4)]
    np.testing.assert_allclose(values(users(2, first_drop=3)[0]), whole[3:5], rtol=1e-13)
    pieces.append(values(users(batch_size=2)[0]))
    np.testing.assert_allclose(np.concatenate(pieces), whole, rtol=1e-13)
    assert np.abs(values(xlsim.ClusteredUsers(seed=2)(7)[0]) - whole).min() > 0


def test_a_compiled_function_gets_fresh_drops():
    users = xlsim.ClusteredUsers()
    draw = xlsim.compile(lambda: users(2)[0])
    drawn = np.concatenate([values(draw()), values(draw())])
    np.testing.assert_allclose(drawn, values(users(4, first_drop=0)[0]), rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xlsim.ClusteredUsers(3, 4), "num_clusters must be at most num_users, 3, got 4"),
        (lambda: xlsim.ClusteredUsers(distance=-1), "distance .* above 0, got -1"),
        (lambda: xlsim.ClusteredUsers(azimuths="evn"), "Did you mean 'even'"),
        (lambda: xlsim.ClusteredUsers(precision="half"), "precision must be one of"),
        (lambda: xlsim.ClusteredUsers()(0), "batch_size must be an integer of at least 1, got 0"),
    ],
)
def test_bad_settings(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_map_coordinates_that_are_placed_in_single_precision_draw_a_warning():
    class OnAMap(xlsim.Users):
        def place(self, draws):
            return np.float32([[[500_030, 5_400_003.24, 1.5]]])

    with pytest.warns(UserWarning, match="OnAMap.place is in float32"):
        OnAMap(1)(1)
