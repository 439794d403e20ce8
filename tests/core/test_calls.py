"""What reaches a part in a call: training mode, arguments, units, and arrays of its own."""

import json
import types
import zipfile

import keras
import numpy as np
import pytest

import xlsim
from tests.support import drops, rayleigh, values

ARRAY = xlsim.URA(4, 2, 2e9)
POSITIONS = drops(4, num_users=2)[0].astype("float32")
H = rayleigh(2, 2, 8)


def normalised(norm, h):
    gain = 1 + 0.1 * norm(5 + keras.ops.abs(keras.ops.real(h)))
    return h * keras.ops.cast(gain, "complex64")


class Denoiser(xlsim.Estimator):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.norm, self.frozen = (keras.layers.BatchNormalization() for _ in range(2))

    def estimate(self, h):
        return normalised(lambda x: self.frozen(self.norm(x), training=False), h)


class Shaper(xlsim.Precoder):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.norm = keras.layers.BatchNormalization()

    def precode(self, h, training):
        self.mode = training
        return keras.ops.swapaxes(keras.ops.conjugate(normalised(self.norm, h)), 1, 2)


def model():
    found = xlsim.Downlink(xlsim.NearFieldChannel(ARRAY), Shaper(), estimator=Denoiser())
    found(POSITIONS)
    return found


def has_learned(model):
    norms = model.estimator.norm, model.estimator.frozen, model.precoder.norm
    return [bool(values(norm.moving_mean).any()) for norm in norms]


def test_training_mode_reaches_every_part_and_only_when_asked():
    downlink = model()
    assert has_learned(downlink) == [False] * 3 and downlink.precoder.mode is False
    downlink(POSITIONS, training=True)
    assert has_learned(downlink) == [True, False, True] and downlink.precoder.mode is True


def test_training_mode_reaches_the_parts_of_a_network_and_of_a_link():
    cell = model()
    xlsim.Network([cell])(POSITIONS, training=True)
    assert has_learned(cell) == [True, False, True]
    pytest.importorskip("sionna.phy")
    cell = model()
    xlsim.link.Link(cell, POSITIONS[0])(2, training=True)
    assert has_learned(cell) == [True, False, True]


def test_fit_trains_inner_layers_and_the_model_loads_without_its_lambda(tmp_path):
    trained, file = model(), tmp_path / "model.keras"
    trained.compile("adam", loss={"sum_rate": lambda _, rate: -rate}, run_eagerly=True)
    trained.fit(POSITIONS, {"sum_rate": np.zeros(4)}, verbose=0)
    assert has_learned(trained) == [True, False, True]
    trained.save(file)
    assert b"__lambda__" not in zipfile.ZipFile(file).read("config.json")
    expected = values(trained(POSITIONS)["sinr"])
    np.testing.assert_allclose(values(xlsim.load_model(file)(POSITIONS)["sinr"]), expected)

    # Release 0.2.0 saved the lambda.
    with zipfile.ZipFile(file) as new, zipfile.ZipFile(tmp_path / "old.keras", "w") as old:
        with pytest.warns(UserWarning, match="lambda"):
            loss = {"compile_config": keras.Model.get_compile_config(trained)}
        old.writestr("config.json", json.dumps(json.loads(new.read("config.json")) | loss))
        for name in ("metadata.json", "model.weights.h5"):
            old.writestr(name, new.read(name))
    with pytest.warns(UserWarning, match="without its loss"):
        loaded = xlsim.load_model(tmp_path / "old.keras")
    np.testing.assert_allclose(values(loaded(POSITIONS)["sinr"]), expected)


class Blend(xlsim.Precoder):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.share, self.taper, self.inner = 1.0, np.ones(2, complex), xlsim.RZF()
        self.options = types.SimpleNamespace(gain=1)


def test_a_file_keeps_tuned_attributes_or_says_that_it_cannot(tmp_path):
    part = Blend()
    part.share, part.table, part.compilable = 0.25, {1: (2, [3j])}, False
    part.taper[0], part.inner.regularization, part.options.gain = 1j, 0.5, 2
    with pytest.warns(UserWarning, match=r"Blend\.options was changed after construction"):
        xlsim.Downlink(None, part).save(tmp_path / "model.keras")
    loaded = xlsim.load_model(tmp_path / "model.keras").precoder
    assert (loaded.share, loaded.table, loaded.compilable) == (0.25, {1: (2, [3j])}, False)
    assert (loaded.taper.tolist(), loaded.inner.regularization) == ([1j, 1], 0.5)


def test_a_file_keeps_a_variable_of_the_back_end(tmp_path):
    if keras.backend.backend() == "torch":
        import torch

        def variable(value):
            return torch.nn.Parameter(torch.tensor(value))
    else:
        import tensorflow as tf

        variable = tf.Variable

    class Scaled(xlsim.MRT):
        def __init__(self):
            super().__init__()
            self.gain = variable(1.0)

    part = Scaled()
    part.gain = variable(3.0)
    xlsim.Downlink(None, part).save(tmp_path / "model.keras")
    loaded = xlsim.load_model(tmp_path / "model.keras").precoder
    assert values(loaded.gain) == 3 and type(loaded.gain) is type(part.gain)


@pytest.mark.parametrize(
    ("base", "method", "call"),
    [
        (xlsim.Users, "place", lambda kind: kind()(1)),
        (xlsim.Channel, "propagate", lambda kind: kind(ARRAY)(POSITIONS)),
        (xlsim.Estimator, "estimate", lambda kind: kind()(H)),
        (xlsim.Selector, "select", lambda kind: kind()(H)),
        (xlsim.Scheduler, "group", lambda kind: kind(ARRAY)(POSITIONS)),
        (xlsim.Precoder, "precode", lambda kind: kind()(H)),
        (xlsim.PowerRule, "allocate", lambda kind: kind()(H[..., :2], 1.0)),
    ],
)
def test_a_required_argument_that_is_not_on_offer_is_refused(base, method, call):
    kind = type("Mine", (base,), {method: lambda self, x, snr: x})
    with pytest.raises(ValueError, match=r"Mine.* needs 'snr', which xlsim cannot give"):
        call(kind)


def test_an_argument_that_would_keep_its_default_draws_a_warning():
    class Mine(xlsim.Precoder):
        def precode(self, h, noise=0.0):
            return keras.ops.swapaxes(h, 1, 2)

    with pytest.warns(UserWarning, match=r"never given 'noise'.*tx_power.*Did you mean '.*noise"):
        Mine()(H, noise_power=1.0)


def test_powers_in_a_call_may_have_units():
    downlink = xlsim.Downlink(None, xlsim.RZF())
    texts = {"tx_power": "40 dBm", "noise_power": ["20 dBm", "1 mW"]}
    numbers = {"tx_power": 10.0, "noise_power": [0.1, 0.001]}
    for more, plain in (({}, {}), ({"powers": ["30 dBm", "2 W"]}, {"powers": [1.0, 2.0]})):
        found, expected = downlink(h=H, **texts, **more), downlink(h=H, **numbers, **plain)
        np.testing.assert_allclose(values(found["sinr"]), values(expected["sinr"]), rtol=1e-5)
    with pytest.raises(ValueError, match="tx_power must have a unit in every entry or in none"):
        downlink(h=H, tx_power=[20, "30 dBm"])
    with pytest.raises(ValueError, match="tx_power"):
        downlink(h=H, tx_power="3 GHz")


def test_arrays_on_the_way_in_and_out_are_copies():
    weights = keras.Variable(np.zeros(3, "float32"))
    before = xlsim.to_numpy(weights)
    weights.assign_add(np.ones(3, "float32"))
    assert not before.any()

    h = H.astype("complex64")
    beams = xlsim.ZF().beams(h)
    expected = values(beams.matrix())
    h[:] = 0
    np.testing.assert_array_equal(values(beams.matrix()), expected)
