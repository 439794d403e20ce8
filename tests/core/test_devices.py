"""Devices that we cannot try here, emulated as their makers describe them."""

import warnings

import keras
import numpy as np
import pytest

import xlsim
from tests.support import SMALL, db, downlink, drops
from xlsim.core import ops


@pytest.mark.tensorflow
@pytest.mark.parametrize("name", ["zf", "szf"])
def test_tf32_leaves_our_products_whole(name, monkeypatch):
    import tensorflow as tf

    def eleven_bits(x):
        if x.dtype == tf.complex64:
            return tf.complex(eleven_bits(tf.math.real(x)), eleven_bits(tf.math.imag(x)))
        if x.dtype != tf.float32:
            return x
        return tf.bitcast(tf.bitwise.bitwise_and(tf.bitcast(x, tf.int32), -(2**13)), tf.float32)

    def sinr():
        model = downlink(name, precision="single", noise_power=1e-7)
        return db(model(drops(4, distance=1e6, azimuths="even")[0])["sinr"])

    exact, matmul = sinr(), tf.matmul
    monkeypatch.setattr(tf, "matmul", lambda a, b, **kw: matmul(*map(eleven_bits, (a, b)), **kw))
    harm = abs(sinr() - exact).max()
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: [kind])
    assert abs(sinr() - exact).max() < min(0.02, harm / 10)
    assert tf.config.experimental.tensor_float_32_execution_enabled()


def test_apples_gpu_gives_way_to_the_cpu(monkeypatch):
    if ops.BACKEND != "torch":
        pytest.skip("only PyTorch has that device")
    import torch

    from xlsim.core.ops import on_torch

    assert on_torch.usable_device(torch.device("mps:0")) == torch.device("cpu")
    assert on_torch.usable_device(torch.device("cuda:1")) == torch.device("cuda:1")

    class Own(xlsim.Precoder):
        def precode(self, h):
            return keras.ops.swapaxes(keras.ops.conjugate(h) * keras.ops.ones(192), 1, 2)

    positions, _ = drops(2)
    expected = db(downlink("mrt", precision="single")(positions)["sinr"])
    monkeypatch.setattr(on_torch, "_KERAS_DEVICE", torch.device("meta"))
    with keras.device("meta"):  # a default device that holds no values at all
        found = xlsim.Downlink(xlsim.NearFieldChannel(SMALL), Own())(positions)["sinr"]
    np.testing.assert_allclose(db(found), expected, atol=1e-4)


def test_keras_may_not_round_positions_in_silence():
    channel, (positions, _) = xlsim.NearFieldChannel(SMALL), drops(2)
    with pytest.warns(UserWarning, match="give it dtype='float64'"):
        channel(keras.Input((6, 3)))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*positions")
        given = keras.Input((6, 3), dtype="float64")
        model = keras.Model(given, xlsim.Downlink(channel, xlsim.MRT())(given)["sinr"])
        model(positions)
    with pytest.warns(UserWarning, match=r"predict\(\) rounds float64 positions"):
        model.predict(positions, verbose=0)
