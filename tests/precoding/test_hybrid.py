import numpy as np
import pytest
from numpy.testing import assert_allclose

import xlsim
from tests.support import DOUBLE, SMALL, at, channels, db, drops, gradient, rayleigh, values
from xlsim.core import ops
from xlsim.precoding import codebook
from xlsim.precoding.wiring import tiles

LINE = xlsim.URA(64, 1, 30e9)
KINDS = [
    {},
    {"num_chains": 9, "phase_bits": 2},
    {"analog": "dft", "num_chains": 8},
    {"analog": "polar", "phase_bits": 3},
    {"connection": "partial", "num_chains": 8},
    {"connection": "partial", "num_chains": 7, "analog": "polar"},
]


def hybrid(digital=None, array=SMALL, **settings):
    return xlsim.Hybrid(array, digital, **DOUBLE, **settings)


def sinr(precoder, h, **parts):
    return values(xlsim.Downlink(None, precoder, **parts)(h=h)["sinr"])


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("chains", [None, 9, 20])
def test_with_unit_gains_and_free_phases_it_is_zf(precision, chains):
    h = channels(drops(4)[0])
    found = sinr(xlsim.Hybrid(SMALL, xlsim.ZF(precision=precision), chains), h)
    assert_allclose(db(found), db(sinr(xlsim.ZF(**DOUBLE), h)), atol=1e-3)


@pytest.mark.parametrize("digital", ["ZF", "RZF", "MRT", "WMMSE"])
def test_two_chains_for_each_user_make_any_digital_beam(digital):
    h, inner = rayleigh(3, 4, 192), getattr(xlsim, digital)(**DOUBLE)
    assert_allclose(sinr(hybrid(inner, num_chains=8), h), sinr(inner, h), rtol=1e-7)


def test_equals_a_plain_reading():
    h = rayleigh(3, 5, 192)
    beams = hybrid(phase_bits=3).beams(h)
    analog = np.exp(-1j * np.round(np.angle(h) / (np.pi / 4)) * np.pi / 4).swapaxes(1, 2)
    is_clear = abs(np.angle(h) / (np.pi / 4) % 1 - 0.5).swapaxes(1, 2) > 2e-3
    assert_allclose(values(beams.analog)[is_clear], analog[is_clear], atol=1e-12)
    g = values(beams.analog) @ np.linalg.inv(h @ values(beams.analog))
    assert_allclose(values(beams.matrix()), g / np.linalg.norm(g, axis=1)[:, None], atol=1e-12)


def test_three_bits_cost_what_uniform_phase_errors_do():
    h = channels(drops(200, num_users=1, num_clusters=1, distance=2)[0])
    loss = db(sinr(hybrid(), h).mean() / sinr(hybrid(phase_bits=3), h).mean())
    assert loss == pytest.approx(-db(np.sinc(1 / 8) ** 2), abs=0.005)  # 0.224 dB


@pytest.mark.parametrize("settings", KINDS)
def test_the_hardware_can_send_the_beams_in_any_order_of_users(settings):
    h = channels(drops(3, distance=2)[0], path_loss=True)
    beams, order = hybrid(**settings).beams(h), [4, 2, 5, 0, 3, 1]
    analog, digital, g = values((beams.analog, beams.digital, beams.matrix()))
    assert_allclose(analog @ digital, g, atol=1e-12)
    assert_allclose(np.linalg.norm(g, axis=1), 1)
    assert_allclose(abs(analog[analog != 0]), 1)
    reached = 1 if "connection" in settings else settings.get("num_chains", 6)
    assert ((analog != 0).sum(axis=2) == reached).all()
    if bits := settings.get("phase_bits"):
        assert_allclose(analog ** (2**bits), 1, atol=1e-9)
    effective = values(beams.effective(ops.convert(h)))
    assert_allclose(effective, h @ g * np.eye(6), atol=1e-9 * abs(h @ g).max())
    assert_allclose(values(hybrid(**settings)(h[:, order])), g[..., order], atol=1e-8)


def test_the_dft_codebook_gives_each_user_its_best_free_column():
    sines = (2 * np.arange(64) + 1) / 64 - 1
    angles = np.degrees(np.arcsin(sines[[10, 40, 40]] + [0.002, -0.004, 0.006]))
    h = channels(at(*((1e4, angle, 0) for angle in angles)), LINE)
    analog = values(hybrid(array=LINE, analog="dft").beams(h).analog)[0]
    columns = np.exp(-1j * np.pi * sines[:, None] * LINE.places[:, 1] / (LINE.wavelength / 2))
    match = abs(columns.conj() @ analog) / 64
    assert_allclose(match.max(axis=0), 1)
    assert match.argmax(axis=0).tolist() in ([10, 40, 41], [10, 39, 40])


def test_the_polar_codebook_tells_users_in_one_direction_apart():
    h = channels(at((0.6, 10, 0), (30, 10, 0)), LINE)
    best, polar, dft = (
        db(sinr(hybrid(array=LINE, analog=x), h)) for x in ("phases", "polar", "dft")
    )
    assert polar.min() > best.min() - 2.5
    assert dft.min() < polar.min() - 2.5


def test_a_large_codebook_is_searched_in_blocks(monkeypatch):
    hybrid(array=xlsim.URA(256, 16, 30e9), analog="polar", min_distance=4)
    with pytest.raises(ValueError, match="Take a larger min_distance or less oversampling"):
        hybrid(array=xlsim.URA(256, 16, 30e9), analog="polar", oversampling=4)
    precoder, h = hybrid(array=LINE, analog="polar"), rayleigh(2, 3, 64)
    at_once = values(precoder(h))
    monkeypatch.setattr(codebook, "_ENTRIES_AT_ONCE", 3000)
    assert_allclose(values(precoder(h)), at_once, atol=1e-12)


def test_a_codebook_puts_two_polarisations_in_phase():
    array = xlsim.URA(16, 1, 30e9, polarization="cross")
    h = channels(at((1e3, np.degrees(np.arcsin(3 / 16)), 0)), array) * np.repeat([1, 1j], 16)
    found = sinr(hybrid(array=array, analog="dft"), h)
    assert_allclose(found, sinr(xlsim.MRT(**DOUBLE), h), rtol=1e-4)


def test_each_user_gets_the_sub_array_that_it_sees():
    h = np.repeat(np.eye(4)[[2, 0, 3, 1]], 16, axis=1) * np.exp(1j * rayleigh(1, 4, 64).real)
    found = sinr(hybrid(array=LINE, connection="partial"), h)
    assert_allclose(found, np.full((1, 4), 16 / 4 / 0.01))


def test_tiles_are_compact_and_even():
    labels = tiles(xlsim.URA(8, 8, 2e9).places, 4).reshape(2, 4, 2, 4)
    assert (labels == labels[:, :1, :, :1]).all()
    assert set(np.bincount(tiles(SMALL.places, 7))) == {27, 28}


@pytest.mark.parametrize("settings", [{}, {"num_chains": 5}, KINDS[2], KINDS[4]])
def test_behind_a_selector_the_chains_go_to_the_served(settings):
    h, weights = rayleigh(2, 12, 192), np.isin(np.arange(12), [1, 6, 7]) * 1.0
    model = xlsim.Downlink(None, hybrid(**settings), selector=xlsim.GreedySelection(**DOUBLE))
    found = values(model(h=h, weights=weights)["sinr"])[:, weights > 0]
    assert_allclose(found, sinr(hybrid(**settings), h[:, weights > 0]), rtol=1e-8)
    assert values(model(h=h)["served"]).sum(1).tolist() == [settings.get("num_chains", 12)] * 2


def test_two_users_in_one_place_are_flagged_and_the_third_keeps_its_nulls():
    h = channels(at((10, 5, 0), (10, 5, 0), (12, 40, 3)))
    out = values(xlsim.Downlink(None, xlsim.Hybrid(SMALL))(h=h))
    assert out["flagged"].tolist() == [[True, True, False]]
    assert out["intra_interference"][0, 2] < 1e-8


@pytest.mark.parametrize("settings", [KINDS[1], KINDS[2], KINDS[5]])
def test_compiles_and_is_saved(settings, tmp_path):
    precoder, (positions, _) = hybrid(xlsim.RZF(2.0, **DOUBLE), **settings), drops(2)
    model = xlsim.Downlink(xlsim.NearFieldChannel(SMALL, **DOUBLE), precoder)
    model.save(tmp_path / "model.keras")
    found = xlsim.compile(xlsim.load_model(tmp_path / "model.keras"))(positions)
    assert_allclose(values(found["sinr"]), values(model(positions)["sinr"]), rtol=1e-6)


def test_free_phases_have_a_gradient():
    model = xlsim.Downlink(xlsim.NearFieldChannel(SMALL, **DOUBLE), hybrid(connection="partial"))
    positions, step = drops(1, num_users=2)[0], 1e-6 * rayleigh(1, 2, 3).real

    def rate(x):
        return model(x)["sum_rate"][0]

    change = values(rate(positions + step) - rate(positions - step)) / 2
    assert np.sum(gradient(rate, positions) * step) == pytest.approx(change, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hybrid(num_chains=4)(rayleigh(1, 5, 192)), "num_chains=4 users.*got 5.*selector"),
        (lambda: hybrid(num_chains=200), "at most num_elements, 192"),
        (lambda: hybrid(xlsim.TZF(SMALL, **DOUBLE)), "cannot be TZF"),
        (lambda: hybrid(xlsim.ZF()), "digital has 'single'"),
        (lambda: hybrid(oversampling=2), "need a codebook"),
        (lambda: hybrid(num_chains=20, connection="partial", delay_lines=10), "array has 192"),
        (lambda: hybrid(num_chains=190, analog="dft"), "raise the oversampling"),
    ],
)
def test_refuses(make, message):
    with pytest.raises(ValueError, match=message):
        make()
