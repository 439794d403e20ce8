import numpy as np
import pytest

import xlsim
from tests.support import SMALL, drops, values

CHANNEL, (POSITIONS, GROUPS) = xlsim.NearFieldChannel(SMALL), drops(2)
ROUND = xlsim.PowerModel(
    0.5, element=0.01, rf_chain=1, phase_shifter="1 mW", delay_line=0.1, fixed=7
)


def cost(precoder, **parts):
    model = xlsim.Downlink(CHANNEL, precoder, tx_power=3.0, **parts)
    return values(xlsim.cost(model, POSITIONS, GROUPS, power_model=ROUND))


@pytest.mark.parametrize(
    ("settings", "pieces"),
    [
        (None, (192, 0, 0)),
        ({}, (6, 6 * 192, 0)),
        ({"num_chains": 8, "delay_lines": 4}, (8, 8 * 192, 32)),
        ({"num_chains": 8, "connection": "partial"}, (8, 192, 0)),
    ],
)
def test_counts_the_hardware_and_its_power(settings, pieces):
    out = cost(xlsim.ZF() if settings is None else xlsim.Hybrid(SMALL, **settings))
    assert tuple(out[x][0] for x in ("rf_chains", "phase_shifters", "delay_lines")) == pieces
    watts = 6 + 1.92 + 7 + np.dot(pieces, [1, 0.001, 0.1])
    np.testing.assert_allclose(out["energy_efficiency"], out["sum_rate"] / watts, rtol=1e-6)


def test_slots_take_turns_with_one_power_and_a_selector_keeps_the_hardware():
    slots = cost(xlsim.TZF(SMALL), scheduler=xlsim.ElevationScheduler(SMALL, orthogonal=True))
    np.testing.assert_allclose(slots["consumed_power"], 6 + 1.92 + 7 + 192)
    chosen = cost(xlsim.Hybrid(SMALL, num_chains=4), selector=xlsim.GreedySelection())
    assert chosen["rf_chains"].tolist() == [4, 4]


def test_entries_are_those_of_the_first_part_that_measures():
    fit, pilots = xlsim.WavefrontFit(SMALL, 40), xlsim.UplinkPilots(SMALL)
    found = [cost(xlsim.TZF(SMALL), estimator=x)["entries"][0] for x in (None, fit, [pilots, fit])]
    assert found == [16 + 12 - 1, 40, 192]
    assert cost(xlsim.MZF(SMALL))["entries"].tolist() == [96, 96]


def test_milliwatts_without_their_unit_draw_a_warning():
    with pytest.warns(UserWarning, match="phase_shifter is 42 W"):
        xlsim.PowerModel(phase_shifter=42)
