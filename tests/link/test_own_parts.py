import warnings

import keras
import numpy as np
import pytest
from sionna.phy import channel, mimo, ofdm

import xlsim
from tests import own_parts as own
from tests.support import SMALL, drops, values
from xlsim import link

POSITIONS, _ = drops(1, num_users=4)
NEAR = xlsim.NearFieldChannel(SMALL)


def layout():
    grid = ofdm.ResourceGrid(1, 2, 1e6, num_streams_per_tx=4)
    return grid, mimo.StreamManagement(np.ones([4, 1]), 4)


def response(model=NEAR):
    return channel.GenerateOFDMChannel(link.ChannelModel(model, POSITIONS), layout()[0])(1)


class Steering(xlsim.Precoder):
    def precode(self, h, positions):
        return keras.ops.conjugate(keras.ops.swapaxes(NEAR(positions), 1, 2))


class Tapered(xlsim.Precoder):
    def precode(self, h):
        return values(h).conj().swapaxes(1, 2) * np.hanning(192)[:, None]


@pytest.mark.parametrize("kind", [Steering, Tapered])
def test_a_precoder_that_relies_on_the_order_is_told_to_give_the_array(kind):
    with pytest.warns(UserWarning, match="depends on the order of the elements.* array="):
        link.PrecodedChannel(kind(), *layout())(response(), positions=POSITIONS)


class Holding(Steering):
    def __init__(self):
        super().__init__()
        self.model = NEAR


@pytest.mark.parametrize(
    ("kind", "array"), [(Steering, SMALL), (Holding, None), (own.Matched, None)]
)
def test_the_others_get_the_whole_gain_in_silence(kind, array):
    with warnings.catch_warnings(action="error", category=UserWarning):
        block = link.PrecodedChannel(kind(), *layout(), array=array)
        effective = values(block(response(), positions=POSITIONS))[0, :, 0, 0, :, 0, 1]
    np.testing.assert_allclose(abs(np.diag(effective)), 192**0.5, rtol=1e-4)


def test_an_own_channel_has_the_frequency_response_of_its_geometry():
    np.testing.assert_allclose(
        values(response(own.Spherical(SMALL))), values(response()), atol=1e-4
    )


def test_a_link_of_own_parts_measures_the_downlinks_sinr():
    parts = own.Rayleigh(SMALL), own.Matched(), own.Halves()
    downlink = xlsim.Downlink(*parts, power=own.Louder(), estimator=own.Noisy())
    users = own.Ring(num_users=4)
    evm = values(link.Link(downlink, users, num_symbols=4000).run(2, first_drop=0)["evm"])
    sinr = values(downlink(users(2)[0], first_drop=0)["sinr"])
    np.testing.assert_allclose(evm**-2, sinr, rtol=0.1)


@pytest.mark.tensorflow
def test_autograph_has_nothing_to_say(caplog):
    import tensorflow as tf

    model = link.ChannelModel(NEAR, xlsim.ClusteredUsers(4))
    block = link.OFDMPrecoder(xlsim.MZF(SMALL), *layout(), return_effective_channel=True)
    generate = channel.GenerateOFDMChannel(model, layout()[0])
    tf.get_logger().addHandler(caplog.handler)
    try:
        x, _ = tf.function(lambda x: block(x, generate(1)))(tf.ones((1, 1, 4, 1, 2), "complex64"))
    finally:
        tf.get_logger().removeHandler(caplog.handler)
    assert x.shape == (1, 1, 192, 1, 2)
    assert "AutoGraph" not in caplog.text
