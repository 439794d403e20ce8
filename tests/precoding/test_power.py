import numpy as np
import pytest
from scipy.optimize import linprog, minimize

import xlsim
from tests.support import DOUBLE, downlink, drops, rayleigh, values

SLOTS = np.array([0, 1, 0, 0, 1, 0])


def allocate(rule, effective, noise_power):
    layer = xlsim.PowerAllocation(rule, **DOUBLE)
    powers = values(layer(effective[None], noise_power, 3.0, SLOTS))[0]
    np.testing.assert_allclose(np.bincount(SLOTS, powers), [3, 3])
    return powers


def test_equal():
    np.testing.assert_allclose(allocate("equal", np.eye(6), 1), [0.75, 1.5, 0.75, 0.75, 1.5, 0.75])


def test_water_filling_matches_scipy():
    gains = np.array([4, 1, 0.05, 1, 3, 0.9])
    best = minimize(
        lambda p: -np.log1p(p * gains / 0.8).sum(),
        np.ones(6),
        bounds=[(0, 3)] * 6,
        constraints={"type": "eq", "fun": lambda p: np.bincount(SLOTS, p) - 3},
        tol=1e-12,
    )
    powers = allocate("water_filling", np.diag(np.sqrt(gains)), 0.8)
    assert powers[2] == 0
    np.testing.assert_allclose(powers, best.x, atol=1e-5)


@pytest.mark.parametrize("noise_power", [10.0, 0.01, 1e-9, 0.0])
def test_no_linear_program_beats_max_min(noise_power):
    effective = rayleigh(6, 6) + np.diag([3, 1, 2, 9, 4, 2])
    powers = allocate("max_min", effective, noise_power)
    for slot in (SLOTS == 0, SLOTS == 1):
        gains, p = np.abs(effective[slot][:, slot]) ** 2, powers[slot]
        own = np.diag(np.diag(gains))
        sinr = own @ p / ((gains - own) @ p + noise_power)
        np.testing.assert_allclose(sinr, sinr[0], rtol=1e-9)
        target, ones = 1.001 * sinr[0], np.ones(len(p))
        better = linprog(
            ones, target * (gains - own) - own, -target * noise_power * ones, [ones], [3]
        )
        assert better.status == 2  # infeasible


@pytest.mark.parametrize("rule", ["water_filling", "max_min"])
@pytest.mark.parametrize("noise_power", [0.0, 1.0])
def test_a_user_without_a_channel_gets_nothing(rule, noise_power):
    powers = allocate(rule, np.diag([1.0, 1, 0, 1, 1, 1]), noise_power)
    np.testing.assert_allclose(powers, [1, 1.5, 0, 1, 1.5, 1])


def test_downlink_takes_a_name_or_a_layer():
    positions, _ = drops(2)
    by_name = values(downlink("mrt", power="max_min")(positions))
    by_layer = values(downlink("mrt", power=xlsim.PowerAllocation("max_min", **DOUBLE))(positions))
    np.testing.assert_allclose(by_name["sinr"], np.repeat(by_layer["sinr"][:, :1], 6, axis=1))
