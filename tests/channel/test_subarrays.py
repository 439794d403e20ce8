import keras
import numpy as np
import pytest

import xlsim
from xlsim import to_numpy

POSE = {"position": (1, 2, 10), "orientation": (20, 5, 10), "polarization": "cross"}
USERS = np.array([[[14.0, 6, 1.5], [30, 20, 1.5]], [[25, 3, 1.5], [18, 12, 1.5]]])
PORTS = xlsim.URA(4, 6, 3e9, **POSE, subarray=(2, 3), subarray_tilt=12)
ELEMENTS = xlsim.URA(4, 6, 3e9, **POSE)


def weight_matrix():
    """[elements, ports], by equation 7.3-1 for a zenith angle of 102 degrees."""
    weights = np.zeros((48, 8), complex)
    for slant, row, column in np.ndindex(2, 6, 4):
        phase = -np.pi * (row % 3) * np.cos(np.radians(102))
        port = 4 * slant + 2 * (row // 3) + column // 2
        weights[24 * slant + 4 * row + column, port] = np.exp(1j * phase) / np.sqrt(6)
    return weights


def geometric(kind):
    return lambda array: kind(
        array, True, "aperture", xlsim.VisibilityRegions(0.75, 0.7), xlsim.Scatterers(3, 0),
        precision="double",
    )  # fmt: skip


def standard(is_large):
    return lambda array: xlsim.TR38901Channel(
        array, near_field=is_large, non_stationary=is_large, path_loss=False, precision="double"
    )


CHANNELS = {
    "near": geometric(xlsim.NearFieldChannel),
    "plane": geometric(xlsim.PlaneWaveChannel),
    "standard": standard(True),
    "standard with plane waves": standard(False),
}


@pytest.mark.parametrize("name", CHANNELS)
def test_a_port_is_the_weighted_sum_of_its_elements(name):
    ports, elements = CHANNELS[name](PORTS), CHANNELS[name](ELEMENTS)
    expected = to_numpy(elements(USERS, first_drop=0)) @ weight_matrix()
    np.testing.assert_allclose(to_numpy(ports(USERS, first_drop=0)), expected, rtol=1e-8)
    of_ports, of_elements = (x.paths(USERS, first_drop=0) for x in (ports, elements))
    expected = to_numpy(of_elements.gain) @ weight_matrix()
    np.testing.assert_allclose(to_numpy(of_ports.gain), expected, rtol=1e-7, atol=1e-14)
    lengths = to_numpy(of_elements.length) @ abs(weight_matrix()) ** 2
    np.testing.assert_allclose(to_numpy(of_ports.length), lengths)


@pytest.mark.parametrize("name", ["standard", "standard with plane waves"])
def test_the_mean_gain_of_rays_is_the_sum_of_their_powers_at_the_ports(name):
    # With upright vertical antennas a ray has one random phase, so its power is not random.
    array = xlsim.URA(4, 6, 3e9, position=(0, 0, 10), subarray=(2, 3), subarray_tilt=12)
    channel = CHANNELS[name](array)
    rays = to_numpy(channel.paths(USERS, np.zeros_like(USERS), first_drop=0).gain)
    expected = np.sum(abs(rays) ** 2, axis=(2, 3))
    np.testing.assert_allclose(to_numpy(channel.mean_gain(USERS, first_drop=0)), expected, 1e-6)


@pytest.mark.parametrize("regions", [None, xlsim.VisibilityRegions(0.75, 0.7)])
def test_the_mean_gain_with_scatterers_is_the_mean_power_of_the_ports(regions):
    scatterers = xlsim.Scatterers(2, -5)
    channel = xlsim.NearFieldChannel(PORTS, visibility=regions, scatterers=scatterers)
    users = np.tile(USERS[:1], (3000, 1, 1))
    power = np.sum(abs(to_numpy(channel(users, first_drop=0))) ** 2, axis=-1)
    ratio = power / to_numpy(channel.mean_gain(users, first_drop=0))
    assert ratio.mean() == pytest.approx(1, abs=0.04)


def test_a_column_of_ten_has_ten_times_the_gain_at_its_tilt_and_a_null_beside_it():
    array = xlsim.URA(1, 10, 6e9, subarray=(1, 10), subarray_tilt=12)
    sines = np.sin(np.radians(-12)) + np.array([0, 0.2])
    users = 100 * np.stack([np.sqrt(1 - sines**2), np.zeros(2), sines], -1)[None]
    gain = to_numpy(xlsim.PlaneWaveChannel(array).mean_gain(users))
    np.testing.assert_allclose(gain, [[10, 0]], atol=1e-4)


def test_two_panels_with_a_gap():
    array = xlsim.URA(8, 4, 6e9, **POSE, subarray=(4, 4), subarray_spacing="2.5 lambda")
    assert array.num_elements == 4
    y = array.elements.places[:8, 1] / array.wavelength
    np.testing.assert_allclose(y, [-2, -1.5, -1, -0.5, 0.5, 1, 1.5, 2])
    for make in CHANNELS.values():
        h = to_numpy(make(array.elements)(USERS, first_drop=0))
        expected = h.reshape(2, 2, 2, 4, 2, 4).sum(axis=(3, 5)).reshape(2, 2, 4) / 4
        np.testing.assert_allclose(to_numpy(make(array)(USERS, first_drop=0)), expected, 1e-7)


def test_precoders_and_sionnas_order_see_the_grid_of_ports():
    array = xlsim.URA(8, 8, 4e9, subarray=(1, 2), subarray_tilt=5)
    sparse = xlsim.URA(8, 4, 4e9, ("0.5 lambda", "1 lambda"))
    ports = np.arange(32)
    np.testing.assert_array_equal(array.to_sionna(ports), sparse.to_sionna(ports))
    h = xlsim.NearFieldChannel(array)(USERS)
    for kind in (xlsim.SZF, xlsim.TZF, xlsim.MZF):
        ours, theirs = (to_numpy(kind(one)(h)) for one in (array, sparse))
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    with pytest.raises(ValueError, match="4 rows of the array's ports"):
        xlsim.SZF(array, rank=5)


def test_each_real_element_draws_power():
    power = xlsim.PowerModel(efficiency=1, element=1, rf_chain=0.125)
    model = xlsim.Downlink(xlsim.NearFieldChannel(PORTS), xlsim.RZF(), tx_power=2)
    consumed = xlsim.cost(model, USERS, power_model=power)["consumed_power"]
    np.testing.assert_allclose(to_numpy(consumed), 2 + 48 + 8 * 0.125, rtol=1e-6)


def test_a_fit_of_wavefronts_says_that_its_model_does_not_hold():
    with pytest.warns(UserWarning, match="takes each sub-array for one element"):
        xlsim.WavefrontFit(xlsim.URA(4, 8, subarray=(1, 2)))


def test_a_saved_model_keeps_its_ports(tmp_path):
    model = xlsim.Downlink(xlsim.NearFieldChannel(PORTS), xlsim.RZF())
    model.save(tmp_path / "model.keras")
    assert keras.saving.load_model(tmp_path / "model.keras").channel.array == PORTS


def test_a_channel_of_ones_own_must_say_that_it_handles_subarrays():
    class Centres(xlsim.Channel):
        def propagate(self, positions):
            return xlsim.NearFieldChannel(self.array.elements)(positions)

    class Ports(Centres):
        handles_subarrays = True

        def propagate(self, positions):
            return self.array.to_ports(super().propagate(positions))

    with pytest.warns(UserWarning, match="Centres may miss the gain and the tilt"):
        Centres(PORTS)
    expected = to_numpy(xlsim.NearFieldChannel(ELEMENTS)(USERS)) @ weight_matrix()
    np.testing.assert_allclose(to_numpy(Ports(PORTS)(USERS)), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"subarray": 4}, "two counts"),
        ({"subarray": (4, 1)}, "must divide the array's 2 x 8"),
        ({"subarray": (1, 4), "subarray_tilt": 102}, "at most 90"),
        ({"subarray": (1, 4), "subarray_spacing": "1 lambda"}, "vertical one must be at least"),
        ({"subarray_spacing": "3 lambda"}, "needs a subarray"),
    ],
)
def test_bad_subarrays(settings, message):
    with pytest.raises(ValueError, match=message):
        xlsim.URA(2, 8, **settings)


def test_a_tilt_without_rows_to_steer_warns():
    with pytest.warns(UserWarning, match="subarray_tilt=12 has no effect"):
        xlsim.URA(4, 4, subarray=(4, 1), subarray_tilt=12)
