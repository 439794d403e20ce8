import numpy as np
import pytest

import xlsim
from tests import witness
from tests.support import PAPER, at, channels, drops, values
from xlsim.core import ops
from xlsim.geometry.view import View


@pytest.mark.parametrize("axis", ["elevation", "azimuth"])
def test_row_elevations_are_means_over_the_elements(axis):
    row_elevations = xlsim.compile(lambda x: View(PAPER, axis).row_elevations(ops.convert(x)))
    at_the_limit_of_the_short_rule = at(*[(7.4, azimuth, 0) for azimuth in (0, 5, 20, 45, 70, 89)])
    for positions in (drops(1, distance=0.5)[0], at_the_limit_of_the_short_rule, drops(1)[0] * 99):
        exact = witness.Drop(PAPER, positions[0], axis == "azimuth").elevations.mean(axis=2)
        np.testing.assert_allclose(values(row_elevations(positions))[0], exact, atol=1e-10, rtol=0)


@pytest.mark.parametrize(("axis", "up"), [("elevation", 2), ("azimuth", 1)])
def test_a_far_channel_shows_its_elevation(axis, up):
    array, (positions, _) = xlsim.URA(7, 5, 2e9, spacing=(0.05, 0.07)), drops(3, distance=1e5)
    found = values(View(array, axis).apparent_positions(ops.convert(channels(positions, array))))
    sines = [p[..., up] / np.linalg.norm(p, axis=-1) for p in (found, positions)]
    np.testing.assert_allclose(*sines, atol=1e-5)
