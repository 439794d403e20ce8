import numpy as np
import pytest

import xlsim
from tests import witness
from tests.support import DOUBLE, PAPER, SMALL, at, channels, db, drops, rayleigh, values
from xlsim.precoding.interpolation import chebyshev_rows


@pytest.mark.parametrize(
    ("rows", "tiles", "alpha"), [([6], 1, 0), ([1, 6, 10], 1, 5), ([2, 9], 3, 0)]
)
def test_it_is_regularised_zf_of_its_model_and_reads_nothing_else(rows, tiles, alpha):
    h = channels(drops(1, distance=2)[0])
    model = witness.szf_model(h.reshape(6, 12, 16), rows, tiles)
    g = model.conj().T @ np.linalg.inv(model @ model.conj().T + alpha * np.eye(6))
    columns = [8] if tiles == 1 else [3, 8, 13]
    read = np.isin(np.arange(192) // 16, rows) | np.isin(np.arange(192) % 16, columns)
    found = xlsim.SZF(SMALL, len(rows), alpha, tiles, **DOUBLE)(np.where(read, h, np.nan))
    np.testing.assert_allclose(values(found)[0], g / np.linalg.norm(g, axis=0), atol=1e-10)


def test_at_full_rank_it_is_zf_for_any_channel():
    h = rayleigh(2, 6, 192)
    g = xlsim.SZF(SMALL, rank=12, **DOUBLE)(h)
    np.testing.assert_allclose(values(g), values(xlsim.ZF(**DOUBLE)(h)), atol=1e-9)


def test_the_rows_are_always_distinct():
    for num_rows in range(1, 45):
        for rank in range(1, num_rows + 1):
            assert len(set(chebyshev_rows(num_rows, rank)) & set(range(num_rows))) == rank


@pytest.mark.parametrize(("distance", "rank"), [(750, 1), (75, 2), (7.5, 6)])
def test_it_comes_within_0_3_db_of_zf(distance, rank):
    positions, _ = drops(60, num_users=20, distance=distance, cluster_spread=1)
    channel = xlsim.NearFieldChannel(PAPER)
    zf, fixed, auto = (
        np.median(db(xlsim.Downlink(channel, precoder)(positions)["sinr"]))
        for precoder in (xlsim.ZF(), xlsim.SZF(PAPER, rank), xlsim.SZF(PAPER, "auto"))
    )
    assert zf - 0.3 < min(fixed, auto)


def test_auto_takes_each_drops_own_rank():
    positions = drops(1)[0] * np.array([1000, 2, 0.2])[:, None, None]
    h, auto = channels(positions), xlsim.SZF(SMALL, "auto", **DOUBLE)
    ranks, g = values(auto.ranks(positions)), values(auto(h, positions))
    assert ranks[0] == 1 < ranks[1] < ranks[2]
    for index, rank in enumerate(ranks):
        np.testing.assert_allclose(
            g[index], values(xlsim.SZF(SMALL, rank, **DOUBLE)(h))[index], atol=1e-10
        )


@pytest.mark.parametrize("noise_power", [1e-2, 1e-6])
def test_auto_keeps_up_with_the_highest_rank_for_users_on_one_axis(noise_power):
    array = xlsim.URA(60, 60, 3e9, spacing=0.025)
    positions = at(*[(distance, 0, 0) for distance in (60, 6, 3, 2)])
    auto, highest = (
        xlsim.Downlink(
            xlsim.NearFieldChannel(array, **DOUBLE),
            xlsim.SZF(array, rank, **DOUBLE),
            noise_power=noise_power,
        )(positions)
        for rank in ("auto", 8)
    )
    np.testing.assert_allclose(db(auto["sinr"]), db(highest["sinr"]), atol=0.3)


def test_auto_looks_at_the_channel_and_flags_the_user_that_does_not_fit():
    positions, _ = drops(2, distance=1e4, azimuths="even")
    h = channels(positions)
    h[1, 3] += 0.3 * rayleigh(192)
    auto = xlsim.SZF(SMALL, "auto")
    assert values(auto.ranks(h=h)).tolist() == [1, 8]
    flagged = values(xlsim.Downlink(None, auto)(positions, h=h)["flagged"])
    assert np.argwhere(flagged).tolist() == [[1, 3]]


@pytest.mark.parametrize("faded", [[6 * 16 + 8], np.arange(8, 192, 16)])
def test_a_faded_column_flags_that_user_alone(faded):
    h = channels(drops(1, distance=1e3)[0])
    h[0, 2, faded] = 0
    out = values(xlsim.Downlink(None, xlsim.SZF(SMALL))(h=h))
    assert np.flatnonzero(out["flagged"]).tolist() == [2]
    assert np.isfinite(out["sinr"]).all()
    assert db(np.delete(out["sinr"], 2)).min() > 20


def test_bad_settings():
    with pytest.raises(ValueError, match="rank must be at most num_vertical, 12, got 13"):
        xlsim.SZF(SMALL, 13)
    with pytest.raises(ValueError, match=r"regularization .* at least 0, got -1"):
        xlsim.SZF(SMALL, regularization=-1)
