"""Numbers that a release gave stay as they are, unless the upgrade notes correct them.

``data/released-0.2.0.json`` has what ``results`` gave with that release.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import xlsim

DOUBLE = {"precision": "double"}
ARRAY = xlsim.URA(12, 9, 3.5e9, position=(0, 0, 10), orientation=(10, 5, 0))
STORED = Path(__file__).parent / "data" / "released-0.2.0.json"


def channel(array=ARRAY, **more):
    return xlsim.NearFieldChannel(array, path_loss=True, pattern="38.901", **more, **DOUBLE)


def cell(precoder, array=ARRAY, fading=None, **parts):
    return xlsim.Downlink(channel(array, **fading or {}), precoder, noise_power=1e-9, **parts)


def network(**parts):
    arrays = xlsim.HexagonalSites(0).arrays(ARRAY)
    return xlsim.Network([cell(xlsim.RZF(**DOUBLE), array, **parts) for array in arrays])


def over_slots(model, **settings):
    return lambda positions, first_drop: xlsim.simulate_slots(
        model, positions, xlsim.Slots(4, **settings), first_drop=first_drop
    )


MODELS = {
    "zf": lambda: cell(xlsim.ZF(**DOUBLE), power="water_filling"),
    "rzf": lambda: cell(xlsim.RZF(**DOUBLE), power="max_min"),
    "wmmse": lambda: cell(xlsim.WMMSE(3, **DOUBLE)),
    "mzf": lambda: cell(xlsim.MZF(ARRAY, **DOUBLE)),
    "tzf": lambda: cell(
        xlsim.TZF(ARRAY, **DOUBLE),
        scheduler=xlsim.ElevationScheduler(ARRAY, orthogonal=True, **DOUBLE),
    ),
    "szf": lambda: cell(xlsim.SZF(ARRAY, 2, **DOUBLE), fading={"scatterers": xlsim.Scatterers(3)}),
    "hybrid": lambda: cell(xlsim.Hybrid(ARRAY, **DOUBLE)),
    "greedy": lambda: cell(xlsim.MRT(**DOUBLE), selector=xlsim.GreedySelection(3, **DOUBLE)),
    "pilots": lambda: cell(
        xlsim.ZF(**DOUBLE), estimator=xlsim.UplinkPilots(ARRAY, coherence_block=50, **DOUBLE)
    ),
    "network": lambda: network(estimator=xlsim.EstimationError(-15, 1.0, **DOUBLE)),
    "slots": lambda: over_slots(
        cell(xlsim.ZF(**DOUBLE), estimator=xlsim.EstimationError(-20, **DOUBLE)),
        speed=10,
        knowledge_age=1,
    ),
}


def results(name):
    positions, _ = xlsim.SectorUsers(5, array=ARRAY, site_distance=100)(2, first_drop=3)
    out = MODELS[name]()(positions, first_drop=3)
    return {key: xlsim.to_numpy(out[key]).tolist() for key in ("sinr", "sum_rate")}


@pytest.mark.parametrize("name", MODELS)
def test_the_numbers_of_0_2_0_have_not_moved(name):
    found = results(name)
    for key, expected in json.loads(STORED.read_text("utf-8"))[name].items():
        np.testing.assert_allclose(found[key], expected, rtol=1e-6, atol=1e-12, err_msg=key)
