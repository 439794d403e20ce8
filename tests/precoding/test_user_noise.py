"""Precoders and power rules for users who hear different amounts of other cells."""

import numpy as np
import pytest

import xlsim
from xlsim import to_numpy

DOUBLE = {"precision": "double"}
ARRAY = xlsim.URA(4, 4, 7e9)
H = np.random.default_rng(0).normal(size=(2, 4, 16, 2)) @ [1, 1j]
NOISE = np.array([[0.1, 1.0, 8.0, 30.0], [20.0, 0.5, 0.5, 3.0]])
LEVELS = {"noise_power": NOISE.mean(-1), "tx_power": 2.0, "user_noise": NOISE}
WHITENED = H / np.sqrt(NOISE)[..., None]


@pytest.mark.parametrize(
    "precoder",
    [
        xlsim.RZF(**DOUBLE),
        xlsim.Kaczmarz(80, **DOUBLE),
        xlsim.SZF(ARRAY, rank=4, regularization=None, **DOUBLE),
        xlsim.Hybrid(ARRAY, xlsim.RZF(**DOUBLE), num_chains=8),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_mmse_precoder_is_that_of_the_whitened_channel(precoder):
    adjoint = WHITENED.conj().swapaxes(1, 2)
    g = adjoint @ np.linalg.inv(WHITENED @ adjoint + 4 / 2.0 * np.eye(4))
    g /= np.linalg.norm(g, axis=1, keepdims=True)
    np.testing.assert_allclose(to_numpy(precoder(H, **LEVELS)), g, atol=1e-6)


def test_wmmse_is_that_of_the_whitened_channel():
    wmmse = xlsim.WMMSE(5, **DOUBLE)
    found, expected = wmmse.beams(H, **LEVELS), wmmse.beams(WHITENED, noise_power=1, tx_power=2)
    np.testing.assert_allclose(to_numpy(found.matrix()), to_numpy(expected.matrix()), atol=1e-9)
    np.testing.assert_allclose(to_numpy(found.power), to_numpy(expected.power), atol=1e-9)


def test_max_min_gives_equal_sinrs_under_unequal_noise():
    effective = H @ to_numpy(xlsim.MRT()(H))
    power = to_numpy(xlsim.PowerAllocation("max_min", **DOUBLE)(effective, **LEVELS))
    received = abs(effective) ** 2 * power[:, None]
    signal = np.diagonal(received, axis1=1, axis2=2)
    sinr = signal / (received.sum(-1) - signal + NOISE)
    np.testing.assert_allclose(sinr / sinr[:, :1], 1, rtol=1e-9)


def test_water_filling_fills_up_from_each_users_own_noise():
    rule = xlsim.PowerAllocation("water_filling")
    power = rule(np.eye(3)[None], 4.0, 2.0, user_noise=[[0.5, 1.5, 10.0]])
    np.testing.assert_allclose(to_numpy(power), [[1.5, 0.5, 0]], atol=1e-6)


class PassesLevels(xlsim.Precoder):
    def __init__(self, inner, **kwargs):
        super().__init__(**kwargs)
        self.inner = inner

    def precode(self, h, noise_power, tx_power):
        return self.inner(h, noise_power=noise_power, tx_power=tx_power)


class PassesRatio(PassesLevels):
    def precode(self, h, noise_power, tx_power):
        return self.inner(h, noise_power=noise_power / tx_power)


class PassesNothing(PassesLevels):
    def precode(self, h):
        return self.inner(h)


class Rescales(PassesLevels):
    def precode(self, h):
        return self.inner(h + h)


@pytest.mark.parametrize("wrapper", [PassesLevels, PassesRatio, PassesNothing])
@pytest.mark.parametrize("groups", [None, [0, 1, 0, 0]])
def test_a_precoder_within_another_works_as_it_does_alone(wrapper, groups):
    scheduler = xlsim.ElevationScheduler(ARRAY, orthogonal=True)
    schedule = groups and scheduler(np.ones((2, 4, 3)), groups)
    alone, wrapped = (x(H, None, schedule, **LEVELS) for x in (xlsim.RZF(), wrapper(xlsim.RZF())))
    np.testing.assert_allclose(to_numpy(wrapped), to_numpy(alone), atol=1e-5)


def test_the_noise_is_not_guessed_for_a_changed_channel():
    with pytest.raises(ValueError, match="RZF needs noise_power"):
        Rescales(xlsim.RZF())(H, **LEVELS)


def test_a_rule_within_another_works_as_it_does_alone():
    max_min = xlsim.PowerAllocation("max_min")

    class Calls(xlsim.PowerRule):
        def allocate(self, gains, noise):
            return max_min(gains**0.5, noise)

    class Extends(xlsim.PowerAllocation):
        def allocate(self, gains, noise, together):
            return super().allocate(gains, noise, together)

    expected = to_numpy(max_min(H[..., :4], **LEVELS))
    for rule in (Calls(), Extends("max_min")):
        np.testing.assert_allclose(to_numpy(rule(H[..., :4], **LEVELS)), expected, rtol=1e-5)


def test_own_parts_may_name_the_users_noise():
    seen = []

    class Beams(xlsim.Precoder):
        def precode(self, h, user_noise):
            seen.append(to_numpy(user_noise))
            return xlsim.MRT()(h)

    class Powers(xlsim.PowerRule):
        def allocate(self, gains, user_noise):
            seen.append(to_numpy(user_noise))
            return user_noise

    Beams()(H, **LEVELS)
    Beams()(H, noise_power=3.0)
    Powers()(H[..., :4], **LEVELS)
    np.testing.assert_allclose(seen, [NOISE, np.full((2, 4), 3.0), NOISE / 2])


def test_a_negative_noise_is_refused():
    with pytest.raises(ValueError, match=r"user_noise must be finite and at least 0, got -0.1"):
        xlsim.RZF()(H, user_noise=-NOISE)
