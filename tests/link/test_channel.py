import numpy as np
import pytest
from numpy.testing import assert_allclose
from sionna.phy import channel as blocks

import xlsim
from xlsim import to_numpy
from xlsim.link import ApplyStaticChannel, ChannelModel

C = 299792458
POSITIONS = np.array([[0.8, 0.5, 0.2], [0.6, -0.7, -0.3]])


def ranges(array, positions):
    """[U, M] in Sionna's order."""
    return array.to_sionna(np.linalg.norm(positions[:, None] - array.positions, axis=-1))


def response(model, grid):
    """[U, M, T, F] of one drop."""
    generate = blocks.GenerateOFDMChannel(model, grid, precision=model.precision)
    return to_numpy(generate(1))[0, :, 0, 0]


@pytest.mark.filterwarnings("error::xlsim.core.checks.XlsimWarning")
@pytest.mark.parametrize(
    ("precision", "distance", "error"),
    [("single", 1, 1e-5), ("single", 1000, 1e-3), ("double", 1000, 1e-8)],
)
def test_each_subcarrier_is_the_channel_at_its_frequency(layout, precision, distance, error):
    array, positions = xlsim.URA(50, 40, 28e9), distance * POSITIONS
    channel = xlsim.NearFieldChannel(array, precision=precision)
    h = response(ChannelModel(channel, positions), layout(2, 1, 16, 25e6)[0])[:, :, 0]
    frequencies = 28e9 + 25e6 * np.arange(-8, 8)
    expected = np.exp(-2j * np.pi * ranges(array, positions)[..., None] * frequencies / C)
    assert_allclose(h, expected, atol=error)
    assert_allclose(array.from_sionna(h[..., 8]), to_numpy(channel(positions[None]))[0], atol=1e-7)


def test_the_centre_subcarrier_holds_every_channel_option(make_downlink, array, users, layout):
    model = ChannelModel(make_downlink().channel, users)
    h = response(model, layout()[0])[:, :, -1, 6]
    expected = to_numpy(make_downlink().channel(model.positions))[0]
    assert_allclose(array.from_sionna(h), expected, atol=1e-5 * abs(expected).max())


def test_a_beam_squints_as_the_closed_form_says(layout):
    array, angle = xlsim.URA(64, 1, 28e9), np.radians(50)
    position = [[100 * np.cos(angle), 100 * np.sin(angle), 0]]
    model = ChannelModel(xlsim.PlaneWaveChannel(array), position, normalize_delays=True)
    h = response(model, layout(1, 1, 9, 250e6)[0])[0, :, 0]
    slip = np.sin(angle) * np.arange(-4, 5) * 250e6 / 28e9 / 2
    assert_allclose(
        abs(h[:, 4].conj() @ h) / 64, abs(np.sinc(64 * slip) / np.sinc(slip)), atol=1e-5
    )


@pytest.mark.parametrize("velocities", [[3, -20, 1], [[30, 0, 0], [0, 10, -5]]])
def test_doppler_is_the_channel_at_the_later_position(array, velocities):
    model = ChannelModel(xlsim.NearFieldChannel(array), 1000 * POSITIONS, velocities)
    a = to_numpy(model(1, 5, 1e4)[0])[0, :, 0, 0, :, 0]
    for step in range(5):
        moved = 1000 * POSITIONS + np.array(velocities) * step / 1e4
        expected = np.exp(-2j * np.pi * ranges(array, moved) / array.wavelength)
        assert_allclose(a[..., step], expected, atol=1e-4)


def test_ofdm_channel_draws_fresh_users(array, users, layout):
    model = ChannelModel(xlsim.NearFieldChannel(array), users)
    send = blocks.OFDMChannel(model, layout()[0], return_channel=True)
    for first in (0, 2):
        y, h = map(to_numpy, send(np.ones([2, 1, 48, 3, 12], np.complex64)))
        assert_allclose(y, h.sum(axis=(3, 4)), atol=1e-4)
        assert_allclose(to_numpy(model.positions), to_numpy(users(2, first_drop=first)[0]))


def test_time_channel_delivers_the_narrowband_channel(array):
    channel, positions = xlsim.NearFieldChannel(array), 2000 * POSITIONS
    send = blocks.TimeChannel(ChannelModel(channel, positions, normalize_delays=True), 1e7, 4)
    x = np.zeros([1, 1, 48, 4], np.complex64)
    x[0, 0, 7, 0] = 1
    y = to_numpy(send(x))[0, :, 0]
    expected = array.to_sionna(to_numpy(channel(positions[None])))[0, :, 7]
    assert_allclose(y[:, 6], expected, atol=1e-4)  # tap 0 follows the six early ones


@pytest.mark.parametrize("users", [2000 * POSITIONS, xlsim.ClusteredUsers(2, distance=965)])
def test_time_channel_warns_that_a_long_flight_may_be_cut_off(array, users):
    send = blocks.TimeChannel(ChannelModel(xlsim.NearFieldChannel(array), users), 1e7, 4)
    with pytest.warns(UserWarning, match="normalize_delays=True.* at least 71"):
        send(np.ones([1, 1, 48, 4], np.complex64))


def test_the_warning_goes_by_the_real_delays_and_the_last_tap(array, recwarn):
    def taps(channel, users, last_tap, **options):
        return blocks.GenerateTimeChannel(
            ChannelModel(channel, users, **options), 1e8, 1, -6, last_tap
        )

    direct, users = xlsim.NearFieldChannel(array), xlsim.SectorUsers(3, site_distance=3000)
    steps = np.linalg.norm(to_numpy(users(1, first_drop=0)[0]), axis=-1).max() / C * 1e8
    with pytest.warns(UserWarning, match=f"time of flight reaches {steps:.0f} time steps"):
        taps(direct, users, 100)(1)
    far = xlsim.NearFieldChannel(array, scatterers=xlsim.Scatterers(1, 0.0, 300, 300))
    with pytest.warns(UserWarning, match="spread over 200 time steps.* l_max=100"):
        taps(far, [[0.5, 0, 0]], 100, normalize_delays=True)(1)
    recwarn.clear()
    taps(far, [[0.5, 0, 0]], 210)(1)
    taps(direct, users, 6, normalize_delays=True)(1)
    assert not recwarn.list


def test_a_graph_warns_of_the_flight_to_any_users(tf, array):
    model = ChannelModel(xlsim.NearFieldChannel(array), xlsim.SectorUsers(3, site_distance=3000))
    generate = blocks.GenerateTimeChannel(model, 1e8, 1, -6, 100)
    with pytest.warns(UserWarning, match="time of flight reaches"):
        tf.function(lambda: generate(1)).get_concrete_function()


def test_map_coordinates_in_single_precision_draw_a_warning():
    channel = xlsim.NearFieldChannel(xlsim.URA(2, 2, position=(5e5, 5.4e6, 0)))
    with pytest.warns(UserWarning, match="users is in float32"):
        ChannelModel(channel, np.float32([[500_030, 5_400_003.24, 0]]))


def test_a_static_channel_is_not_copied_and_gives_the_same_signal(array, layout):
    channel, grid = xlsim.NearFieldChannel(array), layout(2)[0]
    full = blocks.GenerateOFDMChannel(ChannelModel(channel, POSITIONS), grid)(2)
    lean = blocks.GenerateOFDMChannel(ChannelModel(channel, POSITIONS, static=True), grid)(2)
    assert tuple(lean.shape) == (2, 2, 1, 1, 48, 1, 12)
    x = np.random.default_rng(0).normal(size=(2, 1, 48, 3, 12, 2)) @ [1, 1j]
    expected = to_numpy(blocks.ApplyOFDMChannel()(x, full))
    assert_allclose(to_numpy(ApplyStaticChannel()(x, lean)), expected, atol=1e-4)
    assert np.var(to_numpy(ApplyStaticChannel()(x, lean, 4.0)) - expected) == pytest.approx(4, 0.3)
    with pytest.raises(ValueError, match=r"got \[2, 1, 48, 3, 12\] and \[2, 2, 1, 1, 48, 3, 12\]"):
        ApplyStaticChannel()(x, full)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": "near"}, "channel must be an xlsim.Channel"),
        ({"users": [[1, 2]]}, r"users must have shape .* got \[1, 2\]"),
        ({"users": None}, "users must hold real x, y and z"),
        ({"users": [[np.nan, 0, 0]]}, "positions must be finite"),
        ({"users": np.ones([3, 2, 3])}, "users holds 3 drops, but batch_size is 2"),
        ({"velocities": np.ones([3, 3])}, "velocities holds 3 users, but there are 2"),
        ({"velocities": 3.0}, "velocities must have shape"),
        ({"velocities": [1, 0, 0], "static": True}, "a static channel has no Doppler"),
    ],
)
def test_bad_input(array, options, message):
    given = {"channel": xlsim.NearFieldChannel(array), "users": POSITIONS} | options
    with pytest.raises(ValueError, match=message):
        ChannelModel(**given)(2, 1, 1e4)


def test_a_users_array_turns_with_the_user():
    array = xlsim.URA(2, 4, 3e9, polarization="cross", subarray=(1, 2), subarray_tilt=5)
    handset = xlsim.URA(2, 1, 3e9, polarization="VH")
    users, angles = [[5.0, 1, -1], [7, -2, 0]], (40, 70, -20)
    held = xlsim.NearFieldChannel(array, user_orientation=xlsim.UserOrientation(*angles))
    found = xlsim.link.ChannelModel(held, users, [3, 1, 0], user_array=handset)(1, 2, 1e3)
    turned = handset.changed(orientation=angles)
    upright = xlsim.link.ChannelModel(
        xlsim.NearFieldChannel(array), users, [3, 1, 0], user_array=turned
    )
    for ours, expected in zip(found, upright(1, 2, 1e3), strict=True):
        assert_allclose(to_numpy(ours), to_numpy(expected), rtol=1e-4)
