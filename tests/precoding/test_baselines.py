import numpy as np
import pytest
from scipy.optimize import minimize

import xlsim
from tests.support import DOUBLE, SMALL, drops, rayleigh, values
from xlsim.core import ops


def test_mrt_gives_the_whole_array_gain():
    h = rayleigh(2, 3, 8)
    gains = np.einsum("bum,bmu->bu", h, values(xlsim.MRT(**DOUBLE)(h)))
    np.testing.assert_allclose(gains, np.linalg.norm(h, axis=-1))


@pytest.mark.parametrize(("users", "alpha"), [(4, 0.0), (4, 0.7), (12, 0.7), (4, None)])
def test_rzf_equals_sionnas(users, alpha):
    mimo = pytest.importorskip("sionna.phy.mimo")
    h = ops.convert(rayleigh(3, users, 8))
    load = ops.convert(users * 0.3 / 2 if alpha is None else alpha, "float64")
    g = xlsim.RZF(alpha, **DOUBLE)(h, noise_power=0.3, tx_power=2)
    np.testing.assert_allclose(
        values(g), values(mimo.rzf_precoding_matrix(h, load, **DOUBLE)), atol=1e-9
    )


def test_mmse_needs_the_noise():
    with pytest.raises(ValueError, match="RZF needs noise_power"):
        xlsim.RZF("mmse")(rayleigh(1, 2, 4))


def run(precoder, h, noise_power):
    return xlsim.Downlink(None, precoder, noise_power=noise_power).transmission(h=h)


def sum_rate(h, g, noise_power):
    received = np.abs(h @ g) ** 2 / np.sum(np.abs(g) ** 2)
    signal = np.diag(received)
    return np.log2(1 + signal / (received.sum(axis=1) - signal + noise_power)).sum()


def scaled(sent):
    return values(sent.beams.matrix())[0] * np.sqrt(values(sent.power)[0])


@pytest.mark.parametrize(("users", "noise_power"), [(3, 0.1), (6, 0.5)])
def test_wmmse_climbs_to_where_scipy_finds_nothing_better(users, noise_power):
    h = rayleigh(1, users, 4) * np.linspace(0.4, 1.5, users)[:, None]
    precoders = [xlsim.RZF(**DOUBLE)] + [xlsim.WMMSE(steps, **DOUBLE) for steps in (1, 3, 80)]
    sent = [run(precoder, h, noise_power) for precoder in precoders]
    rates = [sum_rate(h[0], scaled(each), noise_power) for each in sent]
    assert np.all(np.diff(rates) > 0)
    assert values(sent[-1].power).sum() == pytest.approx(1)

    def loss(x):
        return -sum_rate(h[0], x.view(complex).reshape(4, users), noise_power)

    assert -minimize(loss, scaled(sent[-1]).ravel().view(float)).fun < rates[-1] + 1e-4


@pytest.mark.parametrize("kind", ["RZF", "WMMSE"])
def test_a_slot_is_served_as_if_the_others_did_not_exist(kind):
    h, precoder, groups = rayleigh(1, 6, 192), getattr(xlsim, kind)(**DOUBLE), [0, 1, 0, 1, 1, 1]
    slots = xlsim.ElevationScheduler(SMALL, orthogonal=True, **DOUBLE)
    both = xlsim.Downlink(None, precoder, slots, noise_power=30)(drops(1)[0], groups, h=h)
    alone = xlsim.Downlink(None, precoder, noise_power=30)(h=h[:, [0, 2]])
    np.testing.assert_allclose(values(both["sinr"])[:, [0, 2]], values(alone["sinr"]))
