import numpy as np
import pytest

import xlsim
from tests.support import channels, drops, rayleigh
from xlsim.channel.agreement import contradiction, to_our_order

ARRAY = xlsim.URA(12, 8, 28e9)
POSITIONS, _ = drops(10, num_users=4, distance=1.0)


def verdict(h, order="xlsim", array=ARRAY, positions=POSITIONS):
    h = to_our_order(h.reshape(-1, 96), array, order)
    return contradiction(h, positions.reshape(-1, 3), array, order)


@pytest.mark.parametrize("scatterers", [None, xlsim.Scatterers(rician_factor_db=0)])
def test_each_misreading_is_named(scatterers):
    h = channels(POSITIONS, ARRAY, scatterers=scatterers, path_loss=True)
    assert verdict(h) is verdict(ARRAY.to_sionna(h), "sionna") is None
    assert verdict(ARRAY.to_sionna(h)).endswith("with antenna_order: sionna")
    assert verdict(h, "vertical_first").endswith("with antenna_order: xlsim")
    assert verdict(h.conj()).endswith("with the opposite of conjugate")
    assert verdict(h, array=xlsim.URA(8, 12, 28e9)).endswith("with an array of 12 x 8")
    assert verdict(h, positions=POSITIONS * [1, -1, 1]).endswith("or y negated")


def test_clean_waves_from_other_places_are_pointed_out():
    assert "the order of the users" in verdict(channels(POSITIONS, ARRAY)[:, ::-1])


@pytest.mark.parametrize("rician_factor_db", [-40, -10, 0, 10])
@pytest.mark.parametrize("count", [2, 10])
def test_honest_multipath_draws_no_word(rician_factor_db, count):
    h = channels(POSITIONS, ARRAY, scatterers=xlsim.Scatterers(count, rician_factor_db))
    assert verdict(h) is verdict(rayleigh(40, 96)) is verdict(np.zeros((40, 96))) is None
    assert [x for x in map(verdict, h, ["xlsim"] * 10, [ARRAY] * 10, POSITIONS) if x] == []
