"""Pilots and fits in a study give the numbers of the layers."""

import numpy as np
from numpy.testing import assert_allclose

import xlsim
from tests.support import drops, values

ARRAY = xlsim.URA(8, 6)
PILOTS = {"elements": 30, "power": "1 mW", "coherence_block": 16}


def test_shared_pilots_serve_each_schemes_own_estimator(study):
    after = {"fit": {"model": "wavefront_fit", "elements": 30}, "omp": "omp"}
    schemes = {name: {"precoder": "zf", "estimator": x} for name, x in after.items()}
    estimate = {"model": "uplink_pilots"} | PILOTS
    found = study(estimate=estimate, schemes=schemes, sweep={"noise_power": [1e-4, 1e-3]}).drops
    positions, _ = drops(10, num_users=4, distance=20, cluster_spread=1)
    for name, second in (("fit", xlsim.WavefrontFit(ARRAY, 30)), ("omp", xlsim.OMP(ARRAY))):
        chain = [xlsim.UplinkPilots(ARRAY, **PILOTS), second]
        model = xlsim.Downlink(xlsim.NearFieldChannel(ARRAY), xlsim.ZF(), estimator=chain)
        expected = values(model(positions, noise_power=1e-3))
        stored = found.sel(scheme=name, noise_power=1e-3)
        assert_allclose(stored.sum_rate, expected["sum_rate"], rtol=1e-4)
        assert_allclose(stored.sum_rate, 0.75 * np.log2(1 + stored.sinr).sum("user"), rtol=1e-5)


def test_the_throughput_is_charged_for_the_pilots_too(study):
    def scheme(**charge):
        return {"precoder": "zf", "estimator": {"model": "uplink_pilots"} | charge}

    schemes = {"free": scheme(), "charged": scheme(coherence_block=16)}
    free, charged = study(schemes=schemes, throughput={}).drops.throughput.values
    assert free.min() > 0
    assert_allclose(charged, 0.75 * free)
