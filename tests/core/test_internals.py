"""The private names of Keras and TensorFlow are there, and their fallbacks work."""

import configparser
import importlib.metadata
from pathlib import Path

import keras
import pytest
from packaging.requirements import Requirement

import xlsim
from xlsim.core import internals, ops


def test_the_installed_releases_are_within_an_upper_bound():
    config = configparser.ConfigParser()
    config.read(Path(__file__).parents[2] / "setup.cfg")
    required = map(Requirement, config["options"]["install_requires"].split())
    bounds = {x.name: x.specifier for x in required}
    for name in ("keras", "tensorflow"):
        assert any(bound.operator == "<" for bound in bounds[name])
        assert importlib.metadata.version(name) in bounds[name]


@pytest.mark.tensorflow
@pytest.mark.parametrize("job", ["barrier", "has_tape", "xla_context"])
def test_tensorflow_has_its_names(job):
    assert callable(internals.in_tensorflow(job))


def test_keras_has_its_names():
    class Probe(keras.layers.Layer):
        def call(self, x):
            self.seen = internals.is_training(), internals.outermost_layer() is self
            return x

    probe = Probe()
    for name in ("_layers", "_tracker", "_maybe_build", "_convert_input_args"):
        assert hasattr(probe, name)
    assert hasattr(probe, "_allow_non_tensor_positional_args")
    probe(ops.convert([1.0]), training=True)
    assert probe.seen == (True, True)


def test_the_fallbacks_find_inner_layers_and_nothing_else(monkeypatch):
    hybrid = xlsim.Hybrid(xlsim.URA(2, 2, 2e9))
    del vars(hybrid)["_layers"]
    assert internals.sublayers(hybrid) == [hybrid.digital]
    assert internals.find("keras.no_such_module", "name") is None
    monkeypatch.setattr(internals, "_global_attribute", None)
    assert not internals.is_training()
