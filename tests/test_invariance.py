"""Neither the names of the groups nor the order of the users moves anybody's SINR."""

import numpy as np
import pytest

import xlsim
from tests.support import PRECODERS, at, channels, db, downlink, drops, values

ARRAY = xlsim.URA(16, 11, 2e9)  # no two or three groups can share eleven rows evenly
ORDER, NAMES = [4, 2, 5, 0, 3, 1], np.array([7, 0, 3])
LEVEL = at((9, -50, 0), (12, 50, 0), (11, -20, 0), (9, 20, 0), (14, -5, 0), (10, 35, 0))


def sinr(model, positions, groups=None, **more):
    return db(model(positions, groups, **more)["sinr"])


@pytest.mark.parametrize("name", PRECODERS)
@pytest.mark.parametrize("orthogonal", [False, True])
def test_names_and_order_do_not_matter(name, orthogonal):
    positions, groups = drops(4, num_clusters=3)
    model = downlink(name, ARRAY, scheduler={"orthogonal": orthogonal}, power="water_filling")
    changed = model(positions[:, ORDER], NAMES[groups][:, ORDER])["sinr"]
    usual = values(model(positions, groups)["sinr"])
    np.testing.assert_allclose(values(changed), usual[:, ORDER], rtol=1e-6)


@pytest.mark.parametrize("solver", ["exact", "pulp"])
def test_the_lowest_group_gets_the_spare_row(solver):
    users = at((50, 0, 20), (50, 9, 21), (50, 0, -20), (50, 9, -21))
    for groups in ([0, 0, 1, 1], [1, 1, 0, 0]):
        schedule = values(xlsim.ElevationScheduler(ARRAY, solver=solver)(users, groups))
        assert schedule.num_rows[0, groups].tolist() == [5, 5, 6, 6]


def test_groups_at_one_height_are_stacked_by_their_places():
    model, groups = downlink("mzf", ARRAY), np.array([0, 0, 1, 1, 2, 2])
    usual = sinr(model, LEVEL, groups)
    np.testing.assert_allclose(sinr(model, LEVEL, NAMES[groups]), usual, atol=1e-6)
    blind = [sinr(model, None, g, h=channels(LEVEL, ARRAY)) for g in (groups, NAMES[groups])]
    np.testing.assert_allclose(*blind, atol=1e-6)


@pytest.mark.parametrize("grouping", ["greedy", "adaptive"])
def test_a_search_does_not_depend_on_the_order_even_of_users_at_one_height(grouping):
    model = downlink("mzf", xlsim.URA(4, 11, 2e9), scheduler={"grouping": grouping})
    positions = np.concatenate([LEVEL, drops(5)[0]])
    usual, changed = sinr(model, positions), sinr(model, positions[:, ORDER])
    np.testing.assert_allclose(changed, usual[:, ORDER], atol=1e-5)


@pytest.mark.parametrize(("shape", "axis"), [((32, 1), "elevation"), ((1, 32), "azimuth")])
def test_mzf_on_a_line_is_zf(shape, axis):
    array, (positions, _) = xlsim.URA(*shape, 2e9), drops(3, cluster_spread=20)
    channel = xlsim.NearFieldChannel(array, precision="double")
    model = xlsim.Downlink(channel, xlsim.MZF(array, axis=axis, precision="double"))
    expected = sinr(downlink("zf", array), positions)
    np.testing.assert_allclose(sinr(model, positions), expected, atol=1e-5)
    np.testing.assert_allclose(sinr(model, None, h=channel(positions)), expected, atol=1e-5)
