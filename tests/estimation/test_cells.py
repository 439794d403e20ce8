"""Pilots in a network of cells."""

import numpy as np
import pytest

import xlsim
from tests.support import values

MAST = xlsim.URA(8, 4, 3.5e9, position=(0, 0, 10), orientation=(30, 10, 0))
ARRAYS = xlsim.HexagonalSites(0).arrays(MAST)


def mean_rate(positions, length):
    def cell(array):
        return xlsim.Downlink(
            xlsim.NearFieldChannel(array, True, "38.901"),
            xlsim.RZF(),
            tx_power="44 dBm",
            noise_power=xlsim.thermal_noise(100e6, 9),
            estimator=xlsim.UplinkPilots(array, length=length),
        )

    network = xlsim.Network([cell(array) for array in ARRAYS])
    return values(network(positions, first_drop=0)["cell_rate"]).mean()


@pytest.mark.filterwarnings("ignore:a cell has more users")
def test_the_rate_rises_with_each_pilot_in_whatever_order_the_users_are_listed():
    positions, sector = values(xlsim.SectorUsers(12, array=ARRAYS)(100))
    rates = [mean_rate(positions, length) for length in (5, 6, 7)]
    assert rates == sorted(rates)
    by_cell = positions[:, np.argsort(sector[0])]
    assert mean_rate(by_cell, 6) == pytest.approx(rates[1], rel=0.1)
