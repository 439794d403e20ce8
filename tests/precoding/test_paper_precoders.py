"""ZF, MZF and TZF against the plain reading of the paper."""

import numpy as np
import pytest

import xlsim
from tests import witness
from tests.support import DOUBLE, PAPER, SMALL, channels, db, drops, values


def compare(
    precoder, plain, *, array=SMALL, orthogonal=False, given=True, axis="elevation", **users
):
    positions, clusters = drops(4, **{"azimuths": "even"} | users)
    scheduler = xlsim.ElevationScheduler(array, orthogonal=orthogonal, axis=axis, **DOUBLE)
    channel = xlsim.NearFieldChannel(array, **DOUBLE)
    model = xlsim.Downlink(channel, precoder, scheduler, tx_power=2.0, noise_power=0.03)
    out = values(model(positions, clusters if given else None))
    for index, groups in enumerate(out["groups"]):
        drop, slots = witness.Drop(array, positions[index], axis == "azimuth"), groups * orthogonal
        expected = witness.score(drop.h, plain(drop, groups, slots), groups, slots, 2.0, 0.03)
        np.testing.assert_allclose(db(out["sinr"][index]), db(expected["sinr"]), atol=1e-6, rtol=0)
        for name, value in expected.items():
            np.testing.assert_allclose(out[name][index], value, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("orthogonal", [False, True])
def test_zf(orthogonal):
    compare(
        xlsim.ZF(**DOUBLE), lambda drop, _, slots: witness.zf(drop.h, slots), orthogonal=orthogonal
    )


@pytest.mark.parametrize("axis", ["elevation", "azimuth"])
@pytest.mark.parametrize("align_rows", [False, True])
@pytest.mark.parametrize(("orthogonal", "given"), [(False, True), (False, False), (True, True)])
def test_mzf(axis, align_rows, orthogonal, given):
    compare(
        xlsim.MZF(SMALL, align_rows, axis, **DOUBLE),
        lambda drop, groups, _: witness.mzf(drop, groups, orthogonal, align_rows),
        orthogonal=orthogonal,
        given=given,
        axis=axis,
        cluster_spread=15,
    )


@pytest.mark.parametrize("distance", [0.75, 750])
def test_mzf_at_the_papers_size(distance):
    mzf, plain = xlsim.MZF(PAPER, **DOUBLE), lambda drop, groups, _: witness.mzf(drop, groups)
    compare(mzf, plain, array=PAPER, num_users=20, distance=distance, cluster_spread=1)


@pytest.mark.parametrize("axis", ["elevation", "azimuth"])
@pytest.mark.parametrize("form", ["horizontal", "general"])
@pytest.mark.parametrize(("reference", "orthogonal"), [("centre", False), ("first", True)])
def test_tzf(axis, form, reference, orthogonal):
    compare(
        xlsim.TZF(SMALL, reference, form, axis, **DOUBLE),
        lambda drop, _, slots: witness.tzf(drop, slots, reference, form),
        orthogonal=orthogonal,
        axis=axis,
        cluster_spread=20,
    )


def test_general_tzf_serves_more_users_than_a_row_has_elements():
    array = xlsim.URA(3, 24, 2e9)
    tzf = xlsim.TZF(array, form="general", **DOUBLE)

    def plain(drop, _, slots):
        return witness.tzf(drop, slots, form="general")

    compare(tzf, plain, array=array, cluster_spread=25)


@pytest.mark.parametrize("align_rows", [False, True])
def test_mzf_reads_only_the_rows_of_a_users_group(align_rows):
    positions, clusters = drops(3)
    h, mzf = channels(positions), xlsim.MZF(SMALL, align_rows, **DOUBLE)
    schedule = values(xlsim.ElevationScheduler(SMALL)(positions, clusters))
    first, count = (np.take_along_axis(x, clusters, 1)[..., None] for x in schedule[4:6])
    row = np.arange(192) // 16
    known = np.where((row >= first) & (row < first + count), h, np.nan)
    np.testing.assert_array_equal(*(values(mzf(x, positions, schedule)) for x in (known, h)))


@pytest.mark.parametrize("form", ["horizontal", "general"])
@pytest.mark.parametrize(("reference", "row", "column"), [("centre", 6, 8), ("first", 0, 0)])
def test_tzf_reads_only_one_row_and_one_column(form, reference, row, column):
    h, tzf = channels(drops(3)[0]), xlsim.TZF(SMALL, reference, form, **DOUBLE)
    known = np.where((np.arange(192) // 16 == row) | (np.arange(192) % 16 == column), h, np.nan)
    np.testing.assert_array_equal(values(tzf(known)), values(tzf(h)))


def test_mzf_finds_far_users_elevations_without_their_positions():
    positions, _ = drops(3, distance=1e5)
    h, mzf = channels(positions), xlsim.MZF(SMALL, **DOUBLE)
    np.testing.assert_allclose(values(mzf(h)), values(mzf(h, positions)), atol=1e-4)


@pytest.mark.parametrize("scheduler", [{"array": SMALL, "axis": "azimuth"}, {"array": PAPER}])
def test_mzf_refuses_a_schedule_for_another_array_or_axis(scheduler):
    positions, _ = drops(1)
    schedule = xlsim.ElevationScheduler(**scheduler)(positions)
    with pytest.raises(ValueError, match="made for its own array and axis='elevation'"):
        xlsim.MZF(SMALL)(channels(positions), positions, schedule)
