"""What a part has learned survives every way of storing or copying it."""

import copy
import pickle
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest

import xlsim
from tests.support import drops, values

ARRAY = xlsim.URA(4, 3, 2e9)
POSITIONS, _ = drops(2, num_users=3)


class Block(keras.layers.Layer):
    def __init__(self):
        super().__init__()
        self.dense = keras.layers.Dense(12, activation="sigmoid")

    def call(self, x):
        return self.dense(x)


class Tapered(xlsim.Precoder):
    def __init__(self, floor_db=-10.0, **kwargs):
        super().__init__(**kwargs)
        self.floor_db = 10 ** (floor_db / 10)  # not what was given, under the same name
        self.first = keras.Sequential([keras.layers.Dense(5), keras.layers.Dense(7)])
        self.rest = [Block()]
        self.never_used = keras.layers.Dense(1)

    def precode(self, h):
        taper = self.rest[0](self.first(keras.ops.real(h))) + self.floor_db
        return keras.ops.swapaxes(keras.ops.conjugate(h) * keras.ops.cast(taper, "complex64"), 1, 2)


class Denoiser(xlsim.Estimator):
    def build(self, input_shape):
        self.dense = keras.layers.Dense(input_shape[-1])

    def estimate(self, h):
        return h + keras.ops.cast(self.dense(keras.ops.imag(h)), "complex64")


def model():
    return xlsim.Downlink(xlsim.NearFieldChannel(ARRAY), Tapered(-3.0), estimator=Denoiser())


def sinr(model):
    return values(model(POSITIONS)["sinr"])


@pytest.fixture(scope="module")
def trained():
    """A model whose random weights give results that a new model does not."""
    found = model()
    assert not np.allclose(sinr(model()), sinr(found), rtol=1e-2)
    return found


def saved_twice(model, folder):
    for _ in range(2):  # the second time, of a model that has not been called
        model.save(folder / "model.keras")
        model = xlsim.load_model(folder / "model.keras")
    return model


def part_by_part(model, _):
    precoder, estimator = pickle.loads(pickle.dumps((model.precoder, model.estimator)))
    return xlsim.Downlink(model.channel, precoder, estimator=copy.deepcopy(estimator))


@pytest.mark.parametrize(
    "restore",
    [
        saved_twice,
        part_by_part,
        lambda model, _: pickle.loads(pickle.dumps(model)),
        lambda model, _: copy.deepcopy(model),
    ],
)
def test_inner_layers_come_back(trained, restore, tmp_path):
    expected = sinr(trained)
    np.testing.assert_allclose(sinr(restore(trained, tmp_path)), expected, rtol=1e-5)


def test_weights_load_only_into_a_model_that_has_been_called(trained, tmp_path):
    fresh, file = model(), tmp_path / "model.weights.h5"
    expected = sinr(trained)
    trained.save_weights(file)
    with pytest.raises(ValueError, match="has not been called yet"):
        fresh.load_weights(file)
    sinr(fresh)
    fresh.load_weights(file)
    np.testing.assert_allclose(sinr(fresh), expected, rtol=1e-5)


class Gated(xlsim.Precoder):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.gate = keras.layers.Dense(12)

    def precode(self, h):
        return keras.ops.swapaxes(keras.ops.cast(self.gate(keras.ops.real(h)), "complex64"), 1, 2)


def test_inner_weights_that_release_0_1_0_saved_are_restored():
    """The file is a Downlink with `Gated`, called once, its kernel then set to the identity."""
    file = Path(__file__).parents[1] / "data" / "inner-layer-0.1.0.keras"
    assert b'"inside"' not in zipfile.ZipFile(file).read("config.json")
    with keras.saving.custom_object_scope({"gated>Gated": Gated}):
        loaded = xlsim.load_model(file)
    np.testing.assert_array_equal(values(loaded.precoder.gate.kernel), np.eye(12))


def test_a_copy_keeps_its_own_class_and_the_arrays_set_on_it():
    def define(factor):
        return type("Twin", (xlsim.MRT,), {"factor": factor})

    first = define(1)()
    first.table = np.arange(3)
    define(2)
    twin = copy.deepcopy(first)
    assert (twin.factor, twin.table.tolist()) == (1, [0, 1, 2])
