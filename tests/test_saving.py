import json
import subprocess
import sys
from pathlib import Path

import cloudpickle
import keras
import numpy as np
import pytest

import xlsim
from tests.support import DOUBLE, drops, values

ARRAY = xlsim.URA(16, 12, 3e9, spacing=(0.04, 0.05))


def full_model(precoder):
    channel = xlsim.NearFieldChannel(
        ARRAY, True, "38.901", xlsim.VisibilityRegions(0.9), xlsim.Scatterers(3, seed=4), **DOUBLE
    )
    scheduler = xlsim.ElevationScheduler(ARRAY, threshold=5, orthogonal=True, **DOUBLE)
    estimator = xlsim.EstimationError(-20, 0.5, seed=3, **DOUBLE)
    return xlsim.Downlink(channel, precoder, scheduler, 2.0, 1e-9, "max_min", estimator)


@pytest.mark.parametrize(
    "make",
    [
        lambda: xlsim.ZF(**DOUBLE),
        lambda: xlsim.RZF(1e-4, **DOUBLE),
        lambda: xlsim.WMMSE(2, **DOUBLE),
        lambda: xlsim.MZF(ARRAY, True, **DOUBLE),
        lambda: xlsim.TZF(ARRAY, "first", "general", "azimuth", **DOUBLE),
        lambda: xlsim.SZF(ARRAY, "auto", None, 2, **DOUBLE),
    ],
)
def test_a_loaded_model_goes_on_where_the_saved_one_stopped(make, tmp_path):
    model, (positions, _) = full_model(make()), drops(2)
    model(positions)
    model.save(tmp_path / "model.keras")
    loaded = xlsim.load_model(tmp_path / "model.keras")
    np.testing.assert_equal(values(loaded(positions)), values(model(positions)))


def test_a_model_saved_by_version_0_1_0_on_tensorflow_still_loads():
    loaded = xlsim.load_model(Path(__file__).parent / "data" / "downlink-0.1.0.keras")
    positions, _ = drops(2)
    fresh = full_model(xlsim.MZF(ARRAY, True, **DOUBLE))(positions, first_drop=2)
    np.testing.assert_equal(values(loaded(positions)), values(fresh))


def test_configs_survive_json():
    users = xlsim.ClusteredUsers(7, 3, 12.0, 40, 30, 2, "even", seed=9)
    copy = xlsim.ClusteredUsers.from_config(json.loads(json.dumps(users.get_config())))
    np.testing.assert_equal(values(copy(2)), values(users(2)))
    assert xlsim.URA.from_config(json.loads(json.dumps(ARRAY.get_config()))) == ARRAY


@pytest.mark.slow
def test_a_new_process_loads_it_with_keras_and_one_back_end(tmp_path):
    full_model(xlsim.MZF(ARRAY, **DOUBLE)).save(tmp_path / "model.keras")
    program = (
        "import sys, keras, xlsim\n"
        "model = keras.saving.load_model(sys.argv[1])\n"
        "model(xlsim.ClusteredUsers(4)(1)[0])\n"
        "loaded = {'tensorflow', 'torch'} & set(sys.modules)\n"
        "print(model.tx_power, loaded == {keras.backend.backend()})"
    )
    command = [sys.executable, "-c", program, tmp_path / "model.keras"]
    assert subprocess.check_output(command, text=True).split() == ["2.0", "True"]


def test_a_class_that_was_sent_to_a_worker_thread_still_loads_as_itself(tmp_path):
    class Sideways(xlsim.ZF):
        def precode(self, h):
            return keras.ops.swapaxes(h, 1, 2)

    xlsim.Downlink(None, Sideways()).save(tmp_path / "model.keras")
    cloudpickle.loads(cloudpickle.dumps(Sideways()))
    assert type(xlsim.load_model(tmp_path / "model.keras").precoder) is Sideways
