"""Single precision where users are close, or where a precoder reads a null."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xlsim
from tests.support import at, channels, db, values
from xlsim.core import ops

LINE, PANEL = xlsim.URA(64, 1, 30e9), xlsim.URA(8, 8, 7e9)
# Nulls cost the first two users 56 dB in the first drop, and 76 dB in the second.
CLOSE = np.concatenate(
    [at((40, 10, 0), (far, 10, 0), (50, -30, 0)) for far in (41, 40.1)]
    + [at((40, 10, 0), (41, 40, 0), (50, -30, 0))]
)
H = channels(CLOSE, LINE)


def plain_sinr(alpha, noise):
    g = H.conj().mT @ np.linalg.inv(H @ H.conj().mT + alpha * np.eye(3))
    received = abs(H @ (g / np.linalg.norm(g, axis=1, keepdims=True))) ** 2 / 3
    signal = np.diagonal(received, axis1=1, axis2=2)
    return signal / (received.sum(-1) - signal + noise)


@pytest.mark.parametrize(
    ("precoder", "alpha"),
    [(xlsim.ZF(), 0), (xlsim.RZF(), 3e-6), (xlsim.SZF(LINE), 0), (xlsim.Hybrid(LINE), 0)],
    ids=["zf", "rzf", "szf", "hybrid"],
)
def test_users_in_one_direction_get_what_double_precision_gives(precoder, alpha):
    expected = db(plain_sinr(alpha, 1e-6))
    model = xlsim.Downlink(None, precoder, noise_power=1e-6)
    assert_allclose(db(model(h=H)["sinr"]), expected, atol=0.02)

    beams, other = precoder.beams(H, noise_power=1e-6), ops.convert(H, "complex64")
    identity = ops.convert(np.tile(np.eye(3), (3, 1, 1)), "complex64")
    for effective in (beams.effective(other), H @ values(beams.apply(identity))):
        received = abs(values(effective).astype(complex)) ** 2 / 3
        signal = np.diagonal(received, axis1=1, axis2=2)
        assert_allclose(db(signal / (received.sum(-1) - signal + 1e-6)), expected, atol=0.02)


def test_so_do_they_when_compiled():
    model = xlsim.compile(xlsim.Downlink(None, xlsim.ZF(), noise_power=1e-6))
    assert_allclose(db(model(h=H)["sinr"]), db(plain_sinr(0, 1e-6)), atol=0.02)


def test_wmmse_at_a_high_snr_is_the_same_in_both_precisions():
    single, double = (
        values(xlsim.Downlink(None, xlsim.WMMSE(3, precision=x), noise_power=1e-6)(h=H)["sum_rate"])
        for x in ("single", "double")
    )
    assert_allclose(single, double, atol=0.01)


def test_a_drop_does_not_depend_on_the_close_users_of_another():
    assert_allclose(values(xlsim.ZF()(H))[2], values(xlsim.ZF()(H[2:]))[0], atol=1e-7)


@pytest.mark.parametrize("precision", ["single", "double"])
def test_mzf_gives_no_beam_to_a_user_whose_rows_cancel(precision):
    sines = np.array([[0.3, 2 / 8], [-0.4, 0.1]])  # the first turns by two cycles over the rows
    positions = 50 * np.c_[np.sqrt(1 - (sines**2).sum(1)), sines][None]
    channel = xlsim.PlaneWaveChannel(PANEL, precision=precision)
    slots = xlsim.ElevationScheduler(PANEL, orthogonal=True, precision=precision)
    model = xlsim.Downlink(channel, xlsim.MZF(PANEL, precision=precision), slots)
    out = values(model(positions, [0, 0]))
    assert out["flagged"].tolist() == [[True, False]]
    assert out["sinr"][0, 0] == 0 < out["sinr"][0, 1]


@pytest.mark.parametrize("precoder", [xlsim.TZF(PANEL), xlsim.SZF(PANEL)], ids=["tzf", "szf"])
def test_a_row_that_is_read_in_a_null_is_flagged(precoder):
    h = channels(at((50, 20, 5), (50, -20, 0)), PANEL).reshape(1, 2, 8, 8)
    h[0, 0, 4] = 1e-7 * np.random.default_rng(0).normal(size=8)
    assert values(precoder.beams(h.reshape(1, 2, 64)).flagged).tolist() == [[True, False]]
