import numpy as np
import pytest

import xlsim
from tests import witness
from tests.support import PAPER, SMALL, at, downlink, drops, values


@pytest.mark.parametrize(
    ("array", "axis", "spread"),
    [
        (PAPER, "elevation", 1.0),
        (PAPER, "elevation", 20.0),
        (PAPER, "azimuth", 1.0),
        (xlsim.URA(6, 64, 2e9), "elevation", 0.5),  # the size of a row limits the groups
    ],
)
def test_algorithm_1_and_the_partition_match_the_plain_reading(array, axis, spread):
    positions, _ = drops(12, num_users=20, num_clusters=3, cluster_spread=spread)
    schedule = values(xlsim.ElevationScheduler(array, axis=axis)(positions))
    assert len(set(schedule.num_groups)) > 1
    for index, users in enumerate(positions):
        drop = witness.Drop(array, users, axis == "azimuth")
        groups, threshold = witness.algorithm_1(np.degrees(drop.angles), *drop.channels.shape[1:])
        assert schedule.groups[index].tolist() == groups.tolist()
        assert schedule.threshold[index] == threshold
        assert schedule.num_groups[index] == groups.max() + 1
        for group, rows in witness.bands(drop, groups).items():
            assert schedule.first_row[index, group] == rows[0]
            assert schedule.num_rows[index, group] == len(rows)


def test_given_labels_are_numbered_in_order_and_get_slots():
    scheduler = xlsim.ElevationScheduler(SMALL, orthogonal=True)
    schedule = values(scheduler(drops(2)[0], groups=[70, 3, 70, 9, 1, 12]))
    assert schedule.groups.tolist() == schedule.slots.tolist() == [[4, 1, 4, 2, 0, 3]] * 2
    assert schedule.num_slots.tolist() == [5, 5]
    assert schedule.num_rows.tolist() == [[12], [12]]


def test_both_solvers_give_one_schedule():
    positions, _ = drops(6, num_users=20, num_clusters=4)
    exact, pulp = (
        values(xlsim.ElevationScheduler(PAPER, solver=s)(positions)) for s in ("exact", "pulp")
    )
    np.testing.assert_equal(exact, pulp)


def test_adaptive_grouping_cuts_only_where_the_array_can_resolve():
    users = at(*[(500, 9 * i - 40, e) for i, e in enumerate([-30, -30.5, -29, 25, 26, 26.2, 24])])
    schedule = xlsim.ElevationScheduler(PAPER, "adaptive")(users)
    assert values(schedule.groups).tolist() == [[0, 0, 0, 1, 1, 1, 1]]


def test_adaptive_grouping_splits_a_cluster_too_large_for_a_row():
    positions, _ = drops(5, num_users=11, num_clusters=1, cluster_spread=0.1)
    groups = values(xlsim.ElevationScheduler(xlsim.URA(4, 9, 2e9), "adaptive")(positions).groups)
    assert max(np.bincount(labels).max() for labels in groups) == 4


@pytest.mark.parametrize("spread", [0.1, 1.8, 5.6, 32])
def test_adaptive_grouping_keeps_up_with_the_better_of_clusters_and_greedy(spread):
    positions, clusters = drops(60, num_users=20, distance=750, cluster_spread=spread)

    def rate(grouping, groups=None):
        model = downlink("mzf", PAPER, "single", scheduler={"grouping": grouping})
        return values(model(positions, groups)["sum_rate"]).mean()

    assert rate("adaptive") >= 0.97 * max(rate("greedy"), rate("greedy", clusters))


@pytest.mark.parametrize(
    ("shape", "groups", "message"),
    [
        ((5, 1), None, r"at most 5 users \(1 groups for num_vertical=1.* got 6"),
        ((1, 9), None, "with axis='azimuth' this line is one group"),
        ((2, 9), None, r"at most 4 users \(2 groups .* num_horizontal=2\), got 6"),
        ((16, 8), [0, 0, 1, 1, 2, 2], r"at most 2 \(the root of num_vertical=8\), got 3"),
        ((4, 9), [0, 0, 0, 0, 0, 1], "at most num_horizontal=4 users, got 5"),
        ((16, 9), [0, 0, 0, 0, 0, -1], "integers of at least 0, got -1"),
        ((16, 9), [0, 0, 0, 0, 0, 0.5], "integers of at least 0, got 0.5"),
        ((16, 9), [0, 1], r"groups must have shape \[drops=1, users=6\]"),
    ],
)
def test_infeasible_groupings_are_refused(shape, groups, message):
    with pytest.raises(ValueError, match=message):
        xlsim.ElevationScheduler(xlsim.URA(*shape, 2e9))(drops(1)[0], groups=groups)
