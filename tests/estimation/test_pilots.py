"""Uplink pilots and least squares, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xlsim
from tests.support import SMALL, channels, drops, rayleigh, values

H = rayleigh(40, 6, 192)


def error(estimate, h=H):
    return np.mean(abs(values(estimate.h) - h) ** 2)


@pytest.mark.parametrize("combiner", ["switches", "random"])
@pytest.mark.parametrize("count", [48, 192])
def test_least_squares_has_its_closed_form(combiner, count):
    pilots = xlsim.UplinkPilots(SMALL, "100 mW", 8, 0.4, count, combiner=combiner)
    report, noise = pilots.report(H), 0.4 / (8 * 0.1)
    assert error(report) == pytest.approx(1 - count / 192 + noise * count / 192, rel=0.02)
    assert_allclose(values(report.noise), noise)


def test_a_random_combiner_has_phase_shifters_and_gives_the_pseudo_inverse():
    report = xlsim.UplinkPilots(SMALL, noise_power=0, elements=24, combiner="random").report(H)
    weights = values(report.combiner)
    assert_allclose(abs(weights), 192**-0.5, rtol=1e-5)
    assert_allclose(values(report.h), H @ weights.T @ np.linalg.pinv(weights).T, atol=1e-4)


def test_users_with_one_pilot_contaminate_each_other():
    found = values(xlsim.UplinkPilots(SMALL, length=4, noise_power=0.08)(H).h)
    shares = found[:, :, None, 0] == found[:, None, :, 0]
    assert (np.sort(shares.sum(-1)) == [1, 1, 2, 2, 2, 2]).all()
    assert np.mean(abs(found - shares @ H) ** 2) == pytest.approx(0.08 / 4 / 0.2, rel=0.03)


def test_the_noise_is_the_downlinks_and_the_pilots_time_is_charged():
    def run(**settings):
        pilots = xlsim.UplinkPilots(SMALL, elements=100, rf_chains=16, **settings)
        return values(xlsim.Downlink(None, xlsim.ZF(), noise_power=0.5, estimator=pilots)(h=H))

    free, charged = run(noise_power=0.5), run(coherence_block=210)
    assert_allclose(charged["sinr"], free["sinr"])
    assert_allclose(charged["pilot_share"], 6 * 7 / 210)
    assert_allclose(charged["sum_rate"], 0.8 * free["sum_rate"], rtol=1e-6)
    with pytest.raises(ValueError, match=r"take 42 symbols, .* of 42"):
        run(coherence_block=42)


@pytest.mark.parametrize(
    ("pilots", "second", "message"),
    [
        ({"elements": 40}, xlsim.WavefrontFit(SMALL, 60), "only elements that were measured"),
        ({"elements": 40}, xlsim.WavefrontFit(SMALL), "only elements that were measured"),
        ({"combiner": "random"}, xlsim.WavefrontFit(SMALL), "behind a combiner"),
        ({"elements": 40}, xlsim.UplinkPilots(SMALL, seed=2), "put it first"),
    ],
)
def test_a_chain_that_would_read_what_was_not_measured_is_refused(pilots, second, message):
    chain = [xlsim.UplinkPilots(SMALL, **pilots), second]
    with pytest.raises(ValueError, match=message):
        xlsim.Downlink(None, xlsim.ZF(), estimator=chain)(h=channels(drops(1)[0]))


def test_an_own_estimator_sees_what_was_measured_and_may_flag():
    class Wiener(xlsim.Estimator):
        def estimate(self, h, known):
            shrunk = values(h) / (1 + values(known.noise)[..., None])
            return xlsim.Report(shrunk, flagged=np.arange(6) == 2)

    chain = [xlsim.UplinkPilots(SMALL, noise_power=1.2, coherence_block=12), Wiener()]
    model = xlsim.Downlink(None, xlsim.MRT(), estimator=chain)
    assert error(model.transmission(h=H).known) == pytest.approx(0.5, rel=0.02)
    out = values(model(h=H))
    assert (out["flagged"] == (np.arange(6) == 2)).all() and (out["pilot_share"] == 0.5).all()


def test_zf_behind_a_few_elements_is_zf_of_the_array_that_they_form():
    pilots = xlsim.UplinkPilots(SMALL, elements=30, noise_power=0)
    found = xlsim.Downlink(None, xlsim.ZF(), estimator=pilots)(h=H)["sinr"]
    few = H[..., pilots.elements_read]
    costs = np.linalg.inv(few @ few.conj().mT).diagonal(axis1=1, axis2=2).real
    assert_allclose(values(found), 1 / 6 / costs / 0.01, rtol=1e-3)
