import numpy as np
import pytest
from numpy.testing import assert_allclose
from sionna.phy import channel as blocks
from sionna.phy import config

import xlsim
from tests.link.test_channel import POSITIONS, C, ranges
from xlsim import to_numpy
from xlsim.link import ChannelModel, GenerateOFDMChannel, PrecodedChannel


def scattered(array, users, precision="single", **options):
    channel = xlsim.NearFieldChannel(array, scatterers=xlsim.Scatterers(3), precision=precision)
    return ChannelModel(channel, users, **options)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize(
    ("size", "options"),
    [(1, {"static": True}), (13, {"velocities": [3, 20, 1]}), (16, {}), (30, {"static": True})],
)
def test_it_equals_sionnas_block(array, layout, size, options, normalize):
    grid = layout(2, 3, size, 1e6)[0]
    ours, theirs = (
        block(scattered(array, POSITIONS, "double", **options), grid, normalize, "double")(2)
        for block in (GenerateOFDMChannel, blocks.GenerateOFDMChannel)
    )
    assert_allclose(to_numpy(ours), to_numpy(theirs), atol=1e-9, strict=True)


def test_it_serves_sionnas_own_models(layout):
    grid, found = layout(1, 2, 12, 120e3)[0], []
    model = blocks.tr38901.TDL("A", 300e-9, 3.5e9, max_speed=30.0, num_rx_ant=2, num_tx_ant=3)
    for block in (GenerateOFDMChannel, blocks.GenerateOFDMChannel):
        config.seed = 1
        found.append(to_numpy(block(model, grid)(4)))
    assert_allclose(*found, atol=1e-5, strict=True)


@pytest.mark.parametrize("columns", [50, 53])  # the second fills its last piece
def test_a_large_channel_has_the_phases_of_each_frequency(layout, columns):
    array = xlsim.URA(columns, 41, 28e9)
    model = ChannelModel(xlsim.NearFieldChannel(array), POSITIONS[:1], static=True)
    h = to_numpy(GenerateOFDMChannel(model, layout(1, 14, 1201, 120e3)[0])(1))[0, :, 0, 0, :, 0]
    frequencies = 28e9 + 120e3 * np.arange(-600, 601)
    lengths = ranges(array, POSITIONS[:1])[..., None]
    assert_allclose(h, np.exp(-2j * np.pi * lengths * frequencies / C), atol=1e-5)


def test_long_delays_keep_their_phases_where_sionnas_block_draws_a_warning(array, layout):
    positions, grid = 15e3 * POSITIONS, layout(2, 1, 16, 125e6)[0]
    model = ChannelModel(xlsim.NearFieldChannel(array), positions)
    h = to_numpy(GenerateOFDMChannel(model, grid)(1))[0, :, 0, 0, :, 0]
    frequencies = 28e9 + 125e6 * np.arange(-8, 8)
    expected = np.exp(-2j * np.pi * ranges(array, positions)[..., None] * frequencies / C)
    assert_allclose(h, expected, atol=1e-5)
    with pytest.warns(UserWarning, match=r"wrong by up to 0\.07\d rad"):
        rounded = to_numpy(blocks.GenerateOFDMChannel(model, grid)(1))[0, :, 0, 0, :, 0]
    assert 0.01 < abs(rounded - expected).max() < 0.07


@pytest.mark.parametrize("jit", [False, True])
def test_it_runs_in_a_graph_with_any_batch(tf, array, layout, jit, monkeypatch):
    monkeypatch.setattr("xlsim.link.response._PIECE", 3000)
    grid = layout(2)[0]
    eager, traced = (GenerateOFDMChannel(scattered(array, POSITIONS), grid) for _ in range(2))
    function = tf.function(lambda size: traced(size), jit_compile=jit)
    for size in (3, tf.constant(2)):
        assert_allclose(function(size), eager(int(size)), atol=1e-4)


def test_a_channel_layer_is_no_channel_model(array, layout):
    with pytest.raises(ValueError, match=r"ChannelModel\(channel, users\)"):
        GenerateOFDMChannel(xlsim.NearFieldChannel(array), layout()[0])


def test_the_effective_channel_needs_no_matrix(make_downlink, users, layout):
    model = ChannelModel(make_downlink().channel, users)
    h = GenerateOFDMChannel(model, layout()[0])(2)
    direct, by_matrix = (
        to_numpy(PrecodedChannel(make_downlink(), *layout())(h, 1.0, x, positions=model.positions))
        for x in (None, h)
    )
    assert_allclose(direct, by_matrix, atol=2e-3 * abs(by_matrix).max())
