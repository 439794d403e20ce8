"""What the link blocks are given arrives as it was given."""

import warnings

import keras
import numpy as np
import pytest

import xlsim
from tests import own_parts as own
from tests.support import rayleigh, values
from xlsim import link
from xlsim.core import ops

ARRAY = xlsim.URA(4, 2, 7e9)
USERS = np.array([[40, 12.5, 1.5], [55, -20.25, 6]])
ON_A_MAP = USERS + np.array([500_000.1, 5_400_003.24, 0])
H = rayleigh(1, 2, 1, 1, 8, 1, 2)
X = np.ones([1, 1, 2, 1, 2], complex)


@pytest.fixture
def pair(layout):
    return layout(num_users=2, num_symbols=1, fft_size=2)


class Offset(xlsim.Precoder):
    """MRT, if the positions are exactly those on the map, and else nothing like it."""

    array = ARRAY.changed(num_horizontal=8, num_vertical=1)  # whose order is Sionna's

    def precode(self, h, positions):
        is_exact = ops.all(positions == ops.convert(ON_A_MAP))
        return ops.conj(ops.swapaxes(h)) + ops.cast(~is_exact, "complex64")


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, ops.convert])
def test_both_blocks_keep_positions_of_map_size(pair, form):
    positions = form(ON_A_MAP[None])
    mine, mrt = (link.PrecodedChannel(x, *pair) for x in (Offset(), xlsim.MRT()))
    for found in (mine(H, positions=positions), mine(H, 1.0, None, None, positions)):
        np.testing.assert_allclose(values(found), values(mrt(H)), atol=1e-5)
    mine, mrt = (link.OFDMPrecoder(x, *pair) for x in (Offset(), xlsim.MRT()))
    for found in (mine(X, H, positions=positions), mine(X, H, None, positions)):
        np.testing.assert_allclose(values(found), values(mrt(X, H)), atol=1e-5)


def test_a_graph_keeps_them_too(pair, tf):
    mine, mrt = (link.PrecodedChannel(x, *pair) for x in (Offset(), xlsim.MRT()))
    found = tf.function(lambda h, at: mine(h, positions=at))(H, ON_A_MAP[None])
    np.testing.assert_allclose(values(found), values(mrt(H)), atol=1e-5)


def test_positions_that_are_rounded_already_draw_a_warning(pair):
    with pytest.warns(UserWarning, match="positions is in float32"):
        link.PrecodedChannel(xlsim.MRT(), *pair)(H, positions=ON_A_MAP.astype("float32"))


def test_a_plain_number_is_not_rounded_in_double_precision(pair):
    block = link.PrecodedChannel(xlsim.MRT(precision="double"), *pair)
    np.testing.assert_allclose(values(block(H, 0.1)), 0.1**0.5 * values(block(H)), rtol=1e-13)


class Faint(xlsim.Channel):
    def propagate(self, positions):
        return 1e-4 * rayleigh(len(positions), 2, 8)


@pytest.mark.parametrize(
    ("channel", "h"),
    [
        (xlsim.NearFieldChannel(ARRAY, path_loss=True), None),
        (Faint(ARRAY), None),
        (xlsim.NearFieldChannel(ARRAY), 1e-4 * rayleigh(1, 2, 8)),
    ],
)
def test_ebno_with_path_loss_draws_a_warning(channel, h):
    chain = link.Link(xlsim.Downlink(channel, xlsim.ZF(), noise_power=1e-12), num_symbols=4)
    with pytest.warns(UserWarning, match="before this channel's path loss"):
        chain.run(ebno_db=10.0, positions=USERS[None], h=h)
    with warnings.catch_warnings(action="error", category=UserWarning):
        chain.run(positions=USERS[None], h=h)
        chain.run(ebno_db=np.inf, positions=USERS[None], h=h)
        chain.run(ebno_db=10.0, h=rayleigh(1, 2, 8))


class Counting(own.Matched):
    calls = 0

    def precode(self, h):
        self.calls += 1
        return super().precode(h)


def test_trying_the_order_of_the_elements_leaves_a_part_as_it_was(pair):
    precoder = Counting()
    link.PrecodedChannel(precoder, *pair)(H)
    assert precoder.calls == 1


class BestOnFirstElement(xlsim.Selector):
    def select(self, h):
        gains = abs(values(h)[..., 0])
        return gains == gains.max(axis=1, keepdims=True)


def test_a_selector_that_relies_on_the_order_is_told_to_give_the_array(pair):
    downlink = xlsim.Downlink(None, xlsim.ZF(), selector=BestOnFirstElement())
    with pytest.warns(UserWarning, match="BestOnFirstElement depends on the order"):
        link.PrecodedChannel(downlink, *pair)(H)


def test_a_selector_chooses_for_each_subcarrier_and_the_others_hear_its_beams(pair):
    downlink = xlsim.Downlink(None, xlsim.MRT(), selector=xlsim.GreedySelection(1))
    h = H * np.array([[3, 1], [1, 3]])[:, None, None, None, None, :]
    found = values(link.PrecodedChannel(downlink, *pair)(h))[0, :, 0, 0, :, 0]  # [R, U, F]
    for user in range(2):  # who is served on the subcarrier of its number
        channels = h[0, :, 0, 0, :, 0, user]
        beam = channels[user].conj() / np.linalg.norm(channels[user])
        np.testing.assert_allclose(found[:, user, user], channels @ beam, atol=1e-5)
        assert not found[:, 1 - user, user].any()


class Normalised(xlsim.Precoder):
    def __init__(self):
        super().__init__()
        self.norm = keras.layers.BatchNormalization()

    def precode(self, h):
        weights = ops.swapaxes(self.norm(5 + ops.abs2(h)))
        return ops.scale(ops.conj(ops.swapaxes(h)), weights)


@pytest.mark.parametrize("training", [False, True])
def test_training_mode_reaches_a_part_through_a_link_and_through_a_block(pair, training):
    first, second = Normalised(), Normalised()
    block = link.PrecodedChannel(second, *pair)

    class Chain(keras.layers.Layer):
        def build(self, _):
            pass

        def call(self, scale, training=False):
            return block(H)

    downlink = xlsim.Downlink(xlsim.NearFieldChannel(ARRAY), first)
    link.Link(downlink, USERS, num_symbols=4)(1, training=training)
    Chain()(np.ones(1, "float32"), training=training)
    assert [values(x.norm.moving_mean).all() for x in (first, second)] == [training] * 2
