import numpy as np
import pytest

import xlsim
from tests import witness
from tests.support import PRECODERS, SMALL, at, channels, db, downlink, drops, values

OTHERS = [(300, -45, 10), (400, -15, 11), (350, 45, 9), (380, 20, -30)]
PRECISIONS = pytest.mark.parametrize("precision", ["single", "double"])


@PRECISIONS
@pytest.mark.parametrize("name", ["zf", "mzf_aligned", "tzf", "tzf_general", "szf", "szf_auto"])
def test_two_users_at_one_place_are_flagged_and_harm_nobody(name, precision):
    twins = at((300, 10, 10), *OTHERS, (300, 10, 10))
    normal = at((300, 10, 10), *OTHERS, (300, 28, 10))
    model, groups = downlink(name, precision=precision), [0, 0, 0, 0, 1, 0]
    out = values(model(np.concatenate([twins, normal]), groups))
    assert out["flagged"].tolist() == [[True, False, False, False, False, True], [False] * 6]
    np.testing.assert_allclose(db(out["sinr"][0, [0, 5]]), 0, atol=0.1)
    assert db(out["sinr"][0, 1:5]).min() > 15
    np.testing.assert_allclose(out["sinr"][1], values(model(normal, groups)["sinr"])[0], rtol=1e-3)


def test_the_others_keep_their_exact_zf_beams():
    h = channels(at((300, 10, 10), (300, 10, 10), *OTHERS))
    expected = witness.zf(h[0], np.zeros(6))[:, 2:]
    np.testing.assert_allclose(values(xlsim.ZF()(h))[0, :, 2:], expected, atol=1e-6)


@PRECISIONS
def test_one_azimuth_within_a_tzf_group(precision):
    out = values(downlink("tzf", precision=precision)(at((300, 0, 10), (500, 0, 12), *OTHERS)))
    assert np.flatnonzero(out["flagged"]).tolist() == [0, 1]
    assert np.isfinite(out["sinr"]).all()
    assert db(out["sinr"][0, 2:]).min() > 20


@PRECISIONS
@pytest.mark.parametrize("distance", [300, 1e7])
def test_two_groups_at_one_elevation(distance, precision):
    users = at(*[(distance, azimuth, 10) for azimuth in (-40, -10, 20, 50)], (distance, 0, -30))
    out = values(downlink("mzf", precision=precision)(users, [0, 0, 1, 1, 2]))
    assert out["flagged"].tolist() == [[True, True, True, True, False]]
    assert np.isfinite(out["sinr"]).all()
    assert db(out["sinr"][0, 4]) > 15


@pytest.mark.parametrize("name", PRECODERS)
def test_zero_noise_zero_power_and_a_user_without_a_channel(name):
    positions, _ = drops(3)
    h = channels(positions)
    h[2, 1] = 0
    model = downlink(name, precision="single", noise_power=0)
    out = values(model(positions, h=h, tx_power=[1, 0, 1]))
    assert all(np.isfinite(value).all() for value in out.values())
    assert out["sum_rate"][0] > 0 == out["sum_rate"][1] == out["sinr"][2, 1]
    assert out["flagged"][2, 1]


@pytest.mark.parametrize("name", PRECODERS)
@pytest.mark.parametrize("shape", [(1, 1), (9, 1), (1, 9)])
def test_one_user_on_a_line_or_a_single_element(name, shape):
    if name == "szf_auto" and shape[0] == 1:
        shape = (2, shape[1])  # it has two tiles
    out = downlink(name, xlsim.URA(*shape, 2e9))(at((1e5, 20, 3)), groups=[0])
    assert values(out["sinr"])[0, 0] == pytest.approx(100 * np.prod(shape), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("zf", "ZF can null at most num_elements=4 users at once, got 6"),
        ("szf", "SZF can null at most num_elements=4 users at once, got 6"),
        ("tzf", "TZF can null at most num_horizontal=1 users at once, got 6"),
        ("tzf_general", "TZF can null at most num_vertical=4 users at once, got 6"),
        ("mzf", "can place at most 1 users .* got 6"),
    ],
)
def test_too_many_users(name, message):
    with pytest.raises(ValueError, match=message):
        downlink(name, xlsim.URA(1, 4, 2e9))(drops(1)[0])


@pytest.mark.parametrize("name", ["tzf", "mzf"])
def test_the_limit_holds_for_each_slot(name):
    model = downlink(name, xlsim.URA(3, 4, 2e9), scheduler={"orthogonal": True})
    positions, clusters = drops(1)
    assert values(model(positions, clusters)["valid"]).all()
    with pytest.raises(ValueError, match="at most num_horizontal=3 users at once, got 4"):
        model(positions, [0, 0, 0, 0, 1, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tx_power": -1}, "tx_power must be finite and at least 0, got -1"),
        ({"noise_power": np.nan}, "noise_power must be finite and at least 0, got nan"),
        ({"powers": [1, 1, -2, 1, 1, 1]}, "powers must be finite and at least 0, got -2"),
        ({"h": np.ones((1, 5, 192))}, r"positions must have shape \[drops=1, users=5, xyz=3\]"),
        ({"h": np.ones((1, 6, 100))}, r"h must have shape \[drops, users, elements=192\]"),
        ({"h": np.where(np.arange(192) == 3, np.nan, np.ones((1, 6, 1)))}, "h must be finite"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        downlink("tzf")(drops(1)[0], **arguments)


def test_positions_passed_together_with_their_clusters():
    with pytest.raises(ValueError, match="unpack it"):
        downlink("zf")(xlsim.ClusteredUsers(6)(2))


def test_bad_settings():
    with pytest.raises(ValueError, match="tx_power must be a finite number of at least 0, got -1"):
        downlink("zf", tx_power=-1)
    with pytest.raises(ValueError, match="Did you mean 'water_filling'"):
        downlink("zf", power="waterfilling")
    with pytest.raises(ValueError, match="precoder must be an instance of Precoder"):
        xlsim.Downlink(xlsim.NearFieldChannel(SMALL), xlsim.ZF)
