import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import xlsim
from xlsim import UserOrientation, to_numpy
from xlsim.channel.polarization import Antenna

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ARRAY = xlsim.URA(3, 2, 3e9, position=(0, 0, 10), orientation=(20, 5, 10), polarization="cross")
USERS = np.array([[[14.0, 6, 1.5], [60, -20, 1.5]], [[25, 3, 1.5], [48, 62, 1.5]]])
ANGLES = np.array([[30.0, 90, 0], [-100, 20, 55]])  # of each user
DOUBLE = {"precision": "double"}
CHANNELS = {
    "near": lambda **x: xlsim.NearFieldChannel(ARRAY, scatterers=xlsim.Scatterers(2), **x),
    "plane": lambda **x: xlsim.PlaneWaveChannel(ARRAY, scatterers=xlsim.Scatterers(2), **x),
    "standard": lambda **x: xlsim.TR38901Channel(ARRAY, path_loss=False, **x),
}


def test_malus_law_and_user_slant():
    array, slants = xlsim.URA(1, 1, polarization="V"), np.array([0, 25, 90, 140])
    held = UserOrientation(bearing=180, slant=slants)
    channel = xlsim.NearFieldChannel(array, user_slant=10, user_orientation=held, **DOUBLE)
    gain = to_numpy(channel.mean_gain([[[10, 0, 0]] * 4]))[0]
    assert_allclose(gain, np.cos(np.radians(slants + 10)) ** 2, atol=1e-9)


def test_the_field_turns_as_in_sionna():
    tr38901 = pytest.importorskip("sionna.phy.channel.tr38901")
    panel = tr38901.Antenna("single", "V", "omni", 3e9)
    sionna = tr38901.ChannelCoefficientsGenerator(3e9, panel, panel, False)
    x, y, z = -USERS[0].T  # from each user to the array
    angles = (np.radians(ANGLES), np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))
    tensors = [keras.ops.convert_to_tensor(x.astype("float32")) for x in angles]
    psi = to_numpy(sionna._compute_psi(*tensors))  # equation 7.1-15

    array = xlsim.URA(1, 1, 3e9, polarization="VH")
    h = to_numpy(
        xlsim.NearFieldChannel(array, user_orientation=UserOrientation(*ANGLES.T))(USERS[:1])
    )
    wave = np.exp(-2j * np.pi * np.linalg.norm(USERS[0], axis=-1) / array.wavelength)
    expected = wave[:, None] * np.stack([np.cos(psi), -np.sin(psi)], -1)  # equation 7.5-29
    assert_allclose(h[0], expected, atol=1e-5)


@pytest.mark.parametrize("name", CHANNELS)
def test_each_user_has_the_paths_of_an_antenna_that_is_turned_beforehand(name):
    antenna = Antenna(np.array([0.02, 0.05, -0.03]), slant=30.0)
    held = CHANNELS[name](user_orientation=UserOrientation(*ANGLES.T), user_slant=30, **DOUBLE)
    paths = held.links(USERS, 0).paths(None, antenna)
    h, upright = to_numpy(held(USERS, first_drop=0)), CHANNELS[name](**DOUBLE).links(USERS, 0)
    for user, turn in enumerate(Rotation.from_euler("ZYX", ANGLES, degrees=True).as_matrix()):
        expected = upright.paths(None, Antenna(turn @ antenna.offset, turn, 30.0))
        assert_allclose(to_numpy(paths.gain)[:, user], to_numpy(expected.gain)[:, user], atol=1e-8)
        centred = upright.paths(None, Antenna(None, turn, 30.0))
        assert_allclose(h[:, user], to_numpy(centred.gain)[:, user].sum(1), atol=1e-8)


def test_random_orientations_are_uniform_and_belong_to_the_drop():
    held = UserOrientation("random", "random", "random")
    channel = xlsim.NearFieldChannel(xlsim.URA(1, 1, polarization="V"), user_orientation=held)
    users = np.tile([10.0, 0, 3], (50, 100, 1))
    gain = to_numpy(channel.mean_gain(users, first_drop=0))
    # The angle between the two fields is uniform, so its squared cosine has these moments.
    assert_allclose([gain.mean(), (gain**2).mean()], [1 / 2, 3 / 8], atol=0.015)
    assert_allclose(to_numpy(channel.mean_gain(users[:1], first_drop=7))[0], gain[7], atol=1e-6)
    assert abs(gain[0] - gain[1]).max() > 0.5


def test_all_channels_and_sites_see_a_user_turned_one_way():
    held = UserOrientation("random", 90)
    array = xlsim.URA(1, 1, 3e9, position=(0, 0, 10), polarization="V")
    shift = np.array([-500.0, 200, 0])
    other = array.changed(position=tuple(array.position + shift))
    near = xlsim.NearFieldChannel(array, user_orientation=held)
    standard = xlsim.TR38901Channel(
        other, path_loss=False, pattern="isotropic", fast_fading=False, seed=5,
        near_field=False, non_stationary=False, user_orientation=held,
    )  # fmt: skip
    gain = to_numpy(standard.links(USERS + shift, 3, dropped_at=USERS).mean_gain())
    assert_allclose(gain, to_numpy(near.mean_gain(USERS, first_drop=3)), atol=1e-5)


def test_a_network_wants_one_orientation_for_all_cells():
    def cell(x, seed):
        array = ARRAY.changed(position=(x, 0, 10))
        held = UserOrientation("random", seed=seed)
        return xlsim.Downlink(xlsim.NearFieldChannel(array, user_orientation=held), xlsim.MRT())

    xlsim.Network([cell(0, 1), cell(100, 1)])
    with pytest.warns(UserWarning, match="disagree on how the users are turned"):
        xlsim.Network([cell(0, 1), cell(100, 2)])


def test_bad_orientations():
    with pytest.raises(ValueError, match="a slant for 3 users, but there are 2"):
        CHANNELS["near"](user_orientation=UserOrientation(slant=[0, 10, 20]))(USERS)
    with pytest.raises(ValueError, match="UserOrientation"):
        CHANNELS["near"](user_orientation=(0, 90, 0))
    with pytest.warns(UserWarning, match="look like radians"):
        UserOrientation(np.radians([10, 75]))
    with pytest.warns(UserWarning, match="no effect on h without a polarization"):
        xlsim.NearFieldChannel(xlsim.URA(2, 2), user_orientation=UserOrientation(10))(USERS)
