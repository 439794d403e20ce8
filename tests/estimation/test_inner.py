"""Estimators called within a user's estimator equal the same ones in a list."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xlsim
from tests.support import channels, drops, rayleigh, values
from xlsim.core import ops
from xlsim.estimation.attachment import Attachment

ARRAY = xlsim.URA(8, 6, 2e9)
H = channels(drops(2, num_users=3)[0], ARRAY)


class Wrapper(xlsim.Estimator):
    def __init__(self, parts, finish=lambda estimate: estimate.h):
        super().__init__()
        self.parts, self.finish = parts, finish

    def estimate(self, h):
        for part in self.parts:
            estimate = part(h)
            h = estimate.h
        return self.finish(estimate)


def known(estimator):
    model = xlsim.Downlink(None, xlsim.RZF(), noise_power=0.3, estimator=estimator)
    return model.transmission(h=H, first_drop=5).known


def assert_same(found, expected):
    for name in set(xlsim.Report._fields) - {"positions"}:
        if getattr(expected, name) is None:
            assert getattr(found, name) is None, name
        else:
            assert_allclose(values(getattr(found, name)), values(getattr(expected, name)), 1e-6)


@pytest.mark.parametrize("finish", [lambda x: x, lambda x: x.h, lambda x: values(x.h)])
@pytest.mark.parametrize("combiner", ["switches", "random"])
def test_wrapped_pilots_keep_their_noise_their_drops_and_their_cost(finish, combiner):
    pilots = xlsim.UplinkPilots(ARRAY, elements=20, combiner=combiner, coherence_block=30)
    assert_same(known(Wrapper([pilots], finish)), known(pilots))


def test_a_wrapped_chain_hands_on_its_noise_and_keeps_its_flags():
    chain = [
        xlsim.UplinkPilots(ARRAY, 5.0, length=2, elements=30, coherence_block=30),
        xlsim.WavefrontFit(ARRAY, 30),
    ]
    expected = known(chain)
    assert values(expected.flagged).any() and not values(expected.flagged).all()
    assert_same(known(Wrapper([Wrapper(chain)])), expected)


def test_wrapped_pilots_know_the_cells():
    arrays = tuple(xlsim.HexagonalSites(0).arrays(ARRAY))
    cells = Attachment(ops.convert([[0, 1, 2, 0, 1, 2]] * 4, "int32"), arrays)
    pilots, h = xlsim.UplinkPilots(ARRAY, length=2), rayleigh(4, 6, 48)
    assert_same(*(x.report(h, None, 3, attachment=cells) for x in (Wrapper([pilots]), pilots)))


def test_a_wrapped_angle_error_knows_the_positions_and_the_pose():
    array, error = ARRAY.changed(position=(5, 9, 2)), xlsim.EstimationError(angle_error=3)
    positions = drops(2, num_users=3)[0]
    found, expected = (x(H, positions, 0, array) for x in (Wrapper([error], lambda x: x), error))
    assert_allclose(values(found.positions), values(expected.positions))


def test_two_rounds_of_pilots_have_noises_of_their_own_and_both_are_charged():
    class Twice(xlsim.Estimator):
        def __init__(self):
            super().__init__()
            self.pilots = xlsim.UplinkPilots(ARRAY, coherence_block=30)

        def estimate(self, h):
            return (self.pilots(h).h + self.pilots(h).h) / 2

    report = known(Twice())
    assert values(report.pilot_share) == pytest.approx(2 * 3 / 30)
    assert np.mean(abs(values(report.h) - H) ** 2) == pytest.approx(0.3 / 3 / 0.2 / 2, rel=0.2)
