import re

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xlsim
from xlsim import ElementPattern, to_numpy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ARRAY = xlsim.URA(3, 2, 3e9, position=(0, 0, 10), orientation=(20, 5, 10), polarization="cross")
USERS = np.array([[[14.0, 6, 1.5], [30, -20, 1.5]], [[25, 3, 1.5], [18, 32, 1.5]]])
AZIMUTHS, ELEVATIONS = np.arange(0, 360, 5), np.arange(90, -91, -5)


def sector(azimuth, elevation):
    azimuth = (azimuth + 180) % 360 - 180
    return 8 - np.minimum(12 * (azimuth**2 + elevation**2) / 65**2, 30)


GAINS = sector(AZIMUTHS, ELEVATIONS[:, None])


def gain_db(pattern, azimuths, elevations):
    """Through the channel of one element. Its normal tells that users may stand behind it."""
    azimuths, elevations = np.radians(azimuths), np.radians(elevations)
    ground = np.cos(elevations)
    users = np.stack([ground * np.cos(azimuths), ground * np.sin(azimuths), np.sin(elevations)], -1)
    element = xlsim.Array([[0, 0, 0]], normals=[[1, 0, 0]])
    channel = xlsim.NearFieldChannel(element, pattern=pattern, precision="double")
    return 10 * np.log10(to_numpy(channel.mean_gain(10 * users[None]))[0])


@pytest.mark.parametrize(
    "kind", [xlsim.NearFieldChannel, xlsim.PlaneWaveChannel, xlsim.TR38901Channel]
)
def test_a_function_of_the_standards_element_equals_the_built_in_one(kind):
    ours, built_in = (to_numpy(kind(ARRAY, pattern=x)(USERS)) for x in (sector, "38.901"))
    assert abs(ours - built_in).max() < 3e-4 * abs(built_in).max()


def test_it_equals_sionnas_element_in_all_directions():
    tr38901 = pytest.importorskip("sionna.phy.channel.tr38901")
    azimuths, elevations = np.random.default_rng(1).uniform(-1, 1, (2, 500)) * [[180], [90]]
    angles = (np.radians(x).astype("float32") for x in (90 - elevations, azimuths))
    field, _ = tr38901.AntennaElement("38.901").field(*map(keras.ops.convert_to_tensor, angles))
    expected = 20 * np.log10(to_numpy(field))
    error = abs(gain_db(sector, azimuths, elevations) - expected)
    assert error.max() < 0.1 and error[expected > -21].max() < 0.001


def test_a_table_with_uneven_steps_is_interpolated_and_wraps_around():
    azimuths, elevations = np.array([0, 40, 90, 180, 270]), np.array([90, 10, 0, -30, -90])
    of_azimuth, of_elevation = np.array([3.0, 1, -2, -9, -4]), np.array([-9.0, -1, 0, -2, -6])
    pattern = ElementPattern(azimuths, elevations, of_azimuth + of_elevation[:, None])
    asked = np.random.default_rng(2).uniform(-1, 1, (2, 100)) * [[180], [90]]
    expected = np.interp(asked[0], azimuths, of_azimuth, period=360)
    expected += np.interp(asked[1], elevations[::-1], of_elevation[::-1])
    assert_allclose(gain_db(pattern, *asked), expected, atol=1e-9)


def test_two_cuts_give_the_standards_element():
    cuts = ElementPattern.from_cuts(
        AZIMUTHS, sector(AZIMUTHS, 0), ELEVATIONS, sector(0, ELEVATIONS)
    )
    assert_allclose(cuts.gain_dbi, GAINS[::-1], atol=1e-12)


def test_a_short_dipole_radiates_what_it_is_fed():
    dipole = ElementPattern.from_function(
        lambda _, el: 10 * np.log10(1.5 * np.cos(np.radians(el)) ** 2)
    )
    assert dipole.mean_gain_db == pytest.approx(0, abs=1e-3)


def write_table(path, gains=GAINS, skip=0):
    azimuth, elevation = np.meshgrid(AZIMUTHS, ELEVATIONS)
    rows = np.stack([np.radians(azimuth), 90 - elevation, gains], -1).reshape(-1, 3)[skip:]
    np.savetxt(path, rows, delimiter=",", header="azimuth (rad),zenith,gain (dBi)", comments="")
    return path


def test_a_file(tmp_path):
    pattern = ElementPattern.from_file(write_table(tmp_path / "element.csv"))
    assert_allclose(
        gain_db(pattern, [-35, 10], [20, -5]), sector(np.array([-35, 10]), np.array([20, -5]))
    )
    with pytest.raises(ValueError, match=r"holed.csv: the pattern has holes.*elevation 90"):
        ElementPattern.from_file(write_table(tmp_path / "holed.csv", skip=1))


def test_it_compiles_and_is_saved_with_subarrays_and_turned_users(tmp_path):
    channel = xlsim.NearFieldChannel(
        ARRAY.changed(subarray=(1, 2), subarray_tilt=5),
        pattern=lambda azimuth, elevation: sector(azimuth - 10, elevation),
        user_orientation=xlsim.UserOrientation("random", [10, 80]),
    )
    model = xlsim.Downlink(channel, xlsim.MRT())
    expected = to_numpy(model(USERS, first_drop=2)["signal"])
    model.save(tmp_path / "model.keras")
    for other in (keras.saving.load_model(tmp_path / "model.keras"), xlsim.compile(model)):
        assert_allclose(to_numpy(other(USERS, first_drop=2)["signal"]), expected, rtol=1e-4)


def test_a_direction_outside_the_table_is_refused():
    angles = np.arange(-60, 61, 5)
    front = ElementPattern(angles, angles, sector(angles, angles[:, None]))
    assert_allclose(gain_db(front, [60], [0]), sector(60, 0))
    with pytest.raises(ValueError, match=r"azimuth .* between -60 and 60 degrees, got -(70|69\.9)"):
        gain_db(front, [-70], [0])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ((np.radians(AZIMUTHS), ELEVATIONS, GAINS), "look like radians"),
        ((AZIMUTHS, 90 - ELEVATIONS, GAINS), "zenith angles"),
        ((AZIMUTHS, ELEVATIONS, GAINS.T), "transpose it"),
        ((AZIMUTHS, ELEVATIONS, 10 ** (GAINS / 10)), "if they are linear"),
        ((AZIMUTHS, ELEVATIONS, 8 - GAINS), "losses from the peak"),
        (
            (AZIMUTHS, ELEVATIONS, np.where(GAINS == 8, np.nan, GAINS)),
            "azimuth 0 and the elevation 0",
        ),
        ((AZIMUTHS, ELEVATIONS, GAINS + 0j), "real numbers"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(ValueError, match=message):
        ElementPattern(*table)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda az, el: sector(az, el) - 8, "normalised .* 9.8 dB"),
        (lambda az, el: sector(az, el) + 10, "no antenna has more"),
        (lambda az, zenith: sector(az, zenith - 90), "not the zenith"),
        (lambda az, el: 8 - np.minimum(12 * (az**2 + el**2) / 1.13**2, 30), "not radians"),
    ],
)
def test_odd_functions(function, message):
    with pytest.warns(UserWarning) as caught:
        ElementPattern.from_function(function)
    assert any(re.search(message, str(x.message)) for x in caught)
