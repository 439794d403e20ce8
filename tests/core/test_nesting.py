"""A random part within another one draws the numbers that it would draw alone."""

import numpy as np
import pytest

import xlsim
from tests.support import drops, rayleigh, values
from xlsim.core import ops
from xlsim.core.randomness import Key

ARRAY = xlsim.URA(4, 2, 2e9)
POSITIONS = drops(2, num_users=5)[0]
H = rayleigh(2, 5, 8)


def key(**fields):
    return Key(ops.convert([3, 4]), **{name: ops.convert(x) for name, x in fields.items()})


KEYS = [key(), key(slot=1), key(slot=2), key(slot=1, cell=[1, 1]), key(slot=1, subband=1)]


class Lottery(xlsim.Selector):
    def select(self, h, draws):
        return draws.uniform("lot", (h.shape[1],)) > 0.5


class Wrapper(xlsim.Selector):
    def __init__(self):
        super().__init__()
        self.inner = [Lottery()]

    def select(self, h):
        return self.inner[0](h)


def served(selector, key):
    h, ones = ops.convert(rayleigh(2, 40, 2), "complex64"), ops.convert(np.ones((2, 40)))
    return values(selector.choose(h, ones, ones, 40, None, key)[0])


def test_an_inner_part_takes_the_drop_slot_cell_and_sub_band():
    wrapper, alone = Wrapper(), Lottery()
    assert wrapper.is_random
    found = [served(wrapper, x) for x in [*KEYS, None, None]]
    np.testing.assert_equal(found, [served(alone, x) for x in [*KEYS, None, None]])
    assert len({x.tobytes() for x in found}) == len(found)


class Handed(xlsim.Estimator):
    def __init__(self):
        super().__init__()
        self.error = xlsim.EstimationError(0)

    def estimate(self, h, draws):
        return self.error(h, first_drop=draws.drops)


class OwnDraws(xlsim.Estimator):
    def estimate(self, h, draws):
        return xlsim.Draws(5, draws.drops).complex_normal("noise", tuple(h.shape[1:]))


class Seeded(xlsim.Estimator):
    def estimate(self, h, draws):
        return np.stack([rayleigh(5, 8, seed=drop) for drop in values(draws.drops)])


@pytest.mark.parametrize("kind", [Handed, OwnDraws, Seeded])
def test_the_numbers_of_the_drops_keep_slots_cells_and_sub_bands_apart(kind):
    found = [values(kind().report(H, first_drop=x).h) for x in KEYS]
    assert len({x.tobytes() for x in found}) == len(KEYS)
    if kind is Handed:
        alone = [values(xlsim.EstimationError(0).report(H, first_drop=x).h) for x in KEYS]
        np.testing.assert_equal(found, alone)


def test_wrapped_users_are_those_of_the_same_drops():
    class Raised(xlsim.Users):
        def __init__(self):
            super().__init__(3)
            self.base = xlsim.ClusteredUsers(3)

        def place(self, draws):
            return self.base(draws.drops.shape[0])

    np.testing.assert_equal(*(values(x(2, 7)) for x in (Raised(), xlsim.ClusteredUsers(3))))


def test_a_second_call_of_an_inner_channel_has_other_numbers():
    def scattering():
        return xlsim.NearFieldChannel(ARRAY, scatterers=xlsim.Scatterers(2, -20))

    class Twice(xlsim.Channel):
        def __init__(self, array):
            super().__init__(array)
            self.base = scattering()

        def propagate(self, positions):
            self.first = values(self.base(positions))
            return self.base(positions)

    twice = Twice(ARRAY)
    second = values(twice(POSITIONS, first_drop=4))
    np.testing.assert_equal(twice.first, values(scattering()(POSITIONS, first_drop=4)))
    assert abs(second - twice.first).mean() > 0.3
    np.testing.assert_allclose(values(twice(POSITIONS[1:], first_drop=5)), second[1:], atol=1e-6)
