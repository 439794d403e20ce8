"""A copy of a part has all of its state, and one for another cell follows that cell's array."""

import copy
import functools
import pickle
import threading
import types

import keras
import numpy as np
import pytest

import xlsim
from tests.support import drops, rayleigh, values
from xlsim.core import ops
from xlsim.core.copying import copy_part
from xlsim.core.randomness import Key

HERE = xlsim.URA(4, 2, 2e9, position=(0, 0, 10), orientation=(30, 10, 0))
THERE = xlsim.URA(4, 2, 2e9, position=(-50, 5, 10), orientation=(-20, 10, 0))
POSITIONS = drops(2, num_users=3)[0] + [30, 0, 0]


class Held(xlsim.Precoder):
    def __init__(self, array, **kwargs):
        super().__init__(**kwargs)
        self.array = array
        self.share, self.history, self.table = 1.0, [], np.zeros(2)
        self.options = types.SimpleNamespace(gain=1, centre=array.position, owner=self)
        self.mixed = {"elements": array.positions, "level": 0}
        self.inner, self.other = xlsim.RZF(), xlsim.ZF()
        self.dense = keras.layers.Dense(2)
        self.lock, self.mast = threading.Lock(), lambda: array.position

    def precode(self, h):
        self.dense(keras.ops.real(h))
        return self.inner(h)


def tuned():
    part = Held(HERE)
    part.other = xlsim.Kaczmarz(7)
    part.added = keras.layers.Dense(3)
    part.added.build((None, 2))
    part.share, part.compilable, part.tensor = 0.25, False, ops.convert([1.0, 2.0])
    part.history.append({"rate": 3})
    part.table[1] = part.options.gain = part.mixed["level"] = 5
    part.inner.regularization = 0.5
    part(rayleigh(1, 2, 8))
    return part


@pytest.mark.parametrize(
    ("make", "array"),
    [
        (copy.deepcopy, HERE),
        (lambda part: pickle.loads(pickle.dumps(part)), HERE),
        (copy_part, HERE),
        (lambda part: copy_part(copy.deepcopy(part), array=THERE), THERE),
    ],
)
def test_tuned_state_of_any_type_is_kept_and_derived_state_follows(make, array):
    part = tuned()
    twin = make(part)
    assert (twin.share, twin.compilable, twin.history) == (0.25, False, [{"rate": 3}])
    assert (twin.table[1], twin.options.gain, twin.mixed["level"]) == (5, 5, 5)
    assert (twin.inner.regularization, twin.other.iterations) == (0.5, 7)
    assert values(twin.tensor).tolist() == [1, 2]
    for name in ("dense", "added"):
        np.testing.assert_equal(*(getattr(x, name).get_weights() for x in (twin, part)))
    assert len(twin.weights) == len(part.weights)

    assert twin.array == array and twin.options.centre == twin.mast() == array.position
    np.testing.assert_array_equal(twin.mixed["elements"], array.positions)
    assert twin.options.owner is twin and twin.inner is not part.inner
    twin.table[0] = 9
    assert part.table[0] == 0 and part.array == HERE


def test_named_tuples_sets_methods_and_functional_models_are_copied():
    part, given = xlsim.MRT(), keras.Input((2,))
    part.key, part.seen, part.rule = Key(3, slot=[4]), {1, 2}, part.capacity
    part.net = keras.Model(given, keras.layers.Dense(2)(given))
    twin = pickle.loads(pickle.dumps(part))
    assert (twin.key.drop, twin.key.slot, twin.seen) == (3, [4], {1, 2})
    assert twin.rule.__self__ is twin
    np.testing.assert_equal(twin.net.get_weights(), part.net.get_weights())


def scattering(array, seed):
    return xlsim.NearFieldChannel(array, scatterers=xlsim.Scatterers(2, seed=seed))


SHARED = scattering(HERE, 4)


class Sum(xlsim.Channel):
    def __init__(self, array, given, seed=1, **kwargs):
        super().__init__(array, **kwargs)
        self.seed, self.given, self.shared = seed, given, SHARED
        self.made = {"fixed seed": scattering(array, 2), "own seed": [scattering(array, seed + 7)]}

    def propagate(self, positions):
        return sum(x(positions) for x in keras.tree.flatten([self.given, self.made]))


def test_parts_at_any_depth_take_the_pose_and_the_seed_offset_once():
    part = Sum(HERE, [Sum(HERE, scattering(HERE, 3))])
    twin = copy_part(part, array=THERE, seed_offset=100)
    for outer in (twin, twin.given[0]):
        inner = [outer.shared, outer.made["fixed seed"], outer.made["own seed"][0]]
        assert [x.scatterers.seed for x in inner] == [104, 102, 108] and outer.seed == 101
        assert all(x.array == THERE for x in (outer, *inner))
    deepest = twin.given[0].given
    np.testing.assert_equal(*(values(x(POSITIONS)) for x in (deepest, scattering(THERE, 103))))
    assert (SHARED.array, SHARED.scatterers.seed) == (HERE, 4)


def test_what_was_derived_and_then_tuned_is_refused():
    part = Held(HERE)
    part.mixed["elements"] = part.mixed["elements"] + 1
    with pytest.raises(ValueError, match=r"Held\.mixed\.elements follows from the array"):
        copy_part(part, array=THERE)


class Steered(xlsim.Precoder):
    """It derives a weight, a list, an inner part's setting and a seed from its arguments."""

    def __init__(self, array, seed=1, **kwargs):
        super().__init__(**kwargs)
        self.array, self.seed, self.centre = array, 2 * seed, list(array.position)
        self.tilt = self.add_weight((), keras.initializers.Constant(array.orientation[0]))
        self.inner = xlsim.RZF()
        self.inner.regularization = abs(array.orientation[0])


def test_weights_seeds_and_settings_of_inner_parts_are_derived_anew_unless_tuned():
    part = Steered(HERE)
    twin = copy_part(part, array=THERE, seed_offset=100)
    assert (values(twin.tilt), twin.inner.regularization, twin.seed) == (-20, 20, 202)
    assert twin.centre == list(THERE.position) and type(twin.seed) is int

    part.seed = 7
    part.tilt.assign(5.0)
    with pytest.warns(UserWarning, match="a weight of Steered starts from the array"):
        twin = copy_part(part, array=THERE, seed_offset=100)
    assert (values(twin.tilt), twin.seed) == (5, 107)
    part.centre.pop()
    with pytest.raises(ValueError, match=r"Steered\.centre follows from the array"):
        copy_part(part, array=THERE)


class Lazy(xlsim.Channel):
    elements = None

    @functools.cached_property
    def centre(self):
        return np.array(self.array.position)

    def propagate(self, positions):
        if self.elements is None:
            self.elements = self.array.positions
        return values(positions - ops.convert(self.centre)) @ self.elements.T


def test_what_a_call_has_cached_is_worked_out_anew():
    part = Lazy(HERE)
    part(POSITIONS)
    with pytest.warns(UserWarning, match=r"Lazy\.elements was filled in its first call"):
        twin = copy_part(part, array=THERE)
    np.testing.assert_equal(values(twin(POSITIONS)), values(Lazy(THERE)(POSITIONS)))
