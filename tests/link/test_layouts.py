"""Several antennas, streams and transmitters, and polarised panels, against Sionna."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from sionna.phy import channel, mimo, ofdm
from sionna.phy.channel import tr38901

import xlsim
from tests.support import DOUBLE, channels, drops, rayleigh
from xlsim import to_numpy
from xlsim.core import ops
from xlsim.link import ChannelModel, OFDMPrecoder, PrecodedChannel

# Which transmitter serves each receiver, and the antennas of a receiver.
LAYOUTS = {
    "one user": ([[1]], 4),
    "two antennas": ([[1], [1], [1]], 2),
    "two cells": ([[0, 1], [1, 0], [1, 0], [0, 1]], 1),
    "three cells of two antennas": (np.eye(3)[[2, 0, 1, 1, 0, 2]], 2),
    "joint transmission": ([[1, 1], [1, 1]], 2),
}


def setting(association, antennas, symbols=2, carriers=6, **options):
    association = np.array(association, int)
    receivers, cells = association.shape
    count = int(association[:, 0].sum()) * antennas
    grid = ofdm.ResourceGrid(symbols, carriers, 1e5, cells, count, **options)
    return grid, mimo.StreamManagement(association, count), (receivers, antennas, cells, count)


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("listed", [False, True])
def test_every_layout_equals_sionna(name, listed):
    if name == "joint transmission" and ops.BACKEND == "tensorflow":
        pytest.skip("Sionna 1 has no such stream management")
    *layout, (receivers, antennas, cells, count) = setting(*LAYOUTS[name], dc_null=True)
    h = rayleigh(2, receivers, antennas, cells, 8, 2, 6).astype("complex64")
    x = rayleigh(2, cells, count, 2, 6, seed=1).astype("complex64")
    alpha = 0.1 + abs(rayleigh(2, cells, 2, 6)).astype("float32")
    precoder = [xlsim.RZF() for _ in range(cells)] if listed else xlsim.RZF()
    found = OFDMPrecoder(precoder, *layout, True)(x, h, alpha)
    for ours, theirs in zip(found, ofdm.RZFPrecoder(*layout, True)(x, h, alpha), strict=True):
        assert_allclose(to_numpy(ours), to_numpy(theirs), atol=1e-4)

    power = abs(rayleigh(2, cells, count, 2, 6)).astype("float32")
    power[power < 0.6] = 0  # idle streams
    inputs = {"h": h, "tx_power": power, "h_hat": h + 0.1 * h[::-1], "alpha": alpha}
    expected = to_numpy(ofdm.RZFPrecodedChannel(*layout)(**inputs))
    assert_allclose(to_numpy(PrecodedChannel(precoder, *layout)(**inputs)), expected, atol=1e-4)


def test_streams_without_a_channel_are_idle_as_in_sionna():
    *layout, _ = setting([[1], [1], [1]], 2)
    h = rayleigh(1, 3, 2, 1, 8, 2, 6).astype("complex64")
    h[:, 1, :, :, :, 0] = h[:, 2, 1, :, :, :, 3:] = 0
    inputs = {"h": h, "tx_power": np.ones(1, "float32"), "alpha": 0.3}
    expected = to_numpy(ofdm.RZFPrecodedChannel(*layout)(**inputs))
    assert_allclose(to_numpy(PrecodedChannel(xlsim.RZF(), *layout)(**inputs)), expected, atol=1e-4)


def test_two_cells_run_in_a_graph(tf):
    *layout, _ = setting(*LAYOUTS["three cells of two antennas"])
    h, block = (
        rayleigh(2, 6, 2, 3, 8, 2, 6).astype("complex64"),
        PrecodedChannel(xlsim.ZF(), *layout),
    )
    traced = tf.function(block, [tf.TensorSpec([None, *h.shape[1:]], "complex64")])
    assert_allclose(traced(h), block(h), atol=1e-4)


def carrier(model):
    """[U, A, X, M] of one drop."""
    return to_numpy(model(1, 1, 1e3)[0])[0].sum(-2)[..., 0]


def test_every_pair_of_elements_has_its_exact_distance():
    poses = [{}, {"position": (3, 1, 2), "orientation": (180, 10, 0)}]
    arrays = [xlsim.URA(4, 3, 28e9, **pose) for pose in poses]
    handset = xlsim.URA(2, 2, 28e9, "4 cm", orientation=(150, 0, 30))
    users = np.array([[1.0, 0.2, 0.1], [2.0, -0.5, 0.3]])
    model = ChannelModel(
        [xlsim.NearFieldChannel(x, **DOUBLE) for x in arrays], users, user_array=handset
    )
    antennas = users[:, None] + handset.to_sionna(handset.positions, 0)
    elements = np.stack([x.to_sionna(x.positions, 0) for x in arrays])
    distance = np.linalg.norm(antennas[:, :, None, None] - elements, axis=-1)
    assert_allclose(carrier(model), np.exp(-2j * np.pi * distance / handset.wavelength), atol=1e-9)
    assert_allclose(to_numpy(model(1, 1, 1e3)[1])[0, ..., 0], distance / 299792458)


def test_the_antennas_of_a_user_share_its_scatterers():
    def make(user_array):
        near = xlsim.NearFieldChannel(xlsim.URA(4, 3), scatterers=xlsim.Scatterers(3, 0), **DOUBLE)
        return ChannelModel(near, [[9.0, 1.0, 0.0]], user_array=user_array)

    pair, single = make(xlsim.URA(2, 1, spacing="0.001 mm")), make(None)
    for _ in range(2):
        assert_allclose(carrier(pair), np.repeat(carrier(single), 2, 1), atol=1e-3)


@pytest.mark.parametrize(("distance", "streams"), [(2, 2), (200, 1)])
def test_only_a_near_user_gets_two_streams_in_line_of_sight(distance, streams):
    array, handset = xlsim.URA(64, 4, 28e9), xlsim.URA(2, 1, 28e9, "6 cm")
    *layout, _ = setting([[1]], 2, 1, 1)
    model = ChannelModel(xlsim.NearFieldChannel(array), [[distance, 0, 0]], user_array=handset)
    h = channel.GenerateOFDMChannel(model, layout[0])(1)
    gains = abs(to_numpy(PrecodedChannel(xlsim.ZF(), *layout)(h)).reshape(2, 2)) ** 2 / 256
    # Nulling one antenna leaves the other 1 - |correlation|^2, which Fresnel's phases give.
    slip = 0.06 / (2 * distance)
    left = 1 - (np.sinc(64 * slip) / np.sinc(slip)) ** 2
    assert_allclose(np.diag(gains), left, rtol=0.02)
    assert (left > 0.9, left < 0.001) == (streams == 2, streams == 1)


def global_field(element, angles, direction):
    """A Sionna element's field (theta, phi) in the site: TR 38.901, equations 7.1-7 to 7.1-15."""
    x, y, z = Rotation.from_euler("ZYX", angles, degrees=True).inv().apply(direction)
    local = (ops.convert(np.array([v]), "float32") for v in (np.arccos(z), np.arctan2(y, x)))
    f_theta, f_phi = (to_numpy(part).item() for part in element.field(*local))
    a, b, g = np.radians(angles)
    theta, phi = np.arccos(direction[2]), np.arctan2(direction[1], direction[0]) - a
    real = np.sin(g) * np.cos(theta) * np.sin(phi) + np.cos(g) * (
        np.cos(b) * np.sin(theta) - np.sin(b) * np.cos(theta) * np.cos(phi)
    )
    psi = np.arctan2(np.sin(g) * np.cos(phi) + np.sin(b) * np.cos(g) * np.sin(phi), real)
    return np.array([[np.cos(psi), -np.sin(psi)], [np.sin(psi), np.cos(psi)]]) @ [f_theta, f_phi]


@pytest.mark.parametrize("word", ["V", "H", "VH", "cross"])
def test_ports_are_those_of_sionnas_panel_array(word):
    """The line-of-sight term of equation 7.5-29, from Sionna's positions, ports and fields."""
    kind, tilt, held = "single" if len(word) == 1 else "dual", (25, 12, -15), (160, -30, 40)
    panel = tr38901.PanelArray(3, 4, kind, word, "38.901", 7e9)
    ports = tr38901.PanelArray(1, 1, "dual", "cross", "omni", 7e9)
    array = xlsim.URA(4, 3, 7e9, orientation=tilt, polarization=word)
    handset = xlsim.URA(1, 1, 7e9, orientation=held, polarization="cross")
    user = np.array([70.0, 40.0, -20.0])
    plane = xlsim.PlaneWaveChannel(array, pattern="38.901", **DOUBLE)
    found = carrier(ChannelModel(plane, [user], user_array=handset))[0, :, 0]

    way = user / np.linalg.norm(user)
    places = Rotation.from_euler("ZYX", tilt, degrees=True).apply(to_numpy(panel.ant_pos))
    expected = np.tile(np.exp(-2j * np.pi * (user - places) @ way / array.wavelength), (2, 1))
    for number in (1, 2)[: array.num_polarizations]:
        sent = global_field(getattr(panel, f"ant_pol{number}"), tilt, way)
        for row, port in enumerate((ports.ant_pol1, ports.ant_pol2)):
            columns = to_numpy(getattr(panel, f"ant_ind_pol{number}"))
            expected[row, columns] *= global_field(port, held, -way) @ (sent * [1, -1])
    assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("kind", [xlsim.MZF, xlsim.TZF, xlsim.SZF])
def test_a_dual_polarised_grid_gets_the_beams_of_downlink(kind):
    array, (positions, _) = xlsim.URA(8, 6, polarization="cross"), drops(1, num_users=3)
    *layout, _ = setting([[1]] * 3, 1, 1, 1)
    model = ChannelModel(xlsim.NearFieldChannel(array, user_slant=20), positions)
    h = channel.GenerateOFDMChannel(model, layout[0])(1)
    found = to_numpy(PrecodedChannel(kind(array), *layout)(h, positions=positions)).reshape(3, 3)
    ours = channels(positions, array, user_slant=20)
    assert_allclose(found, (ours @ to_numpy(kind(array)(ours, positions)))[0], atol=1e-3)


def test_mistakes_are_named():
    array, users = xlsim.URA(4, 3), [[9.0, 1.0, 0.0], [9.0, -3.0, 0.0]]
    near = xlsim.NearFieldChannel(array)
    for handset, message in [
        (xlsim.URA(2, 1, 28e9), "user_array has the carrier"),
        (xlsim.URA(2, 1, position=(1, 0, 0)), "user_array has the position"),
        (xlsim.URA(1, 1, polarization="VH"), "the channel's array needs one too"),
    ]:
        with pytest.raises(ValueError, match=message):
            ChannelModel(near, users, user_array=handset)(1, 1, 1e3)
    *layout, _ = setting(np.eye(2), 1)
    with pytest.raises(ValueError, match="give a list of precoders"):
        PrecodedChannel(xlsim.MZF(array), *layout)(rayleigh(1, 2, 1, 2, 12, 2, 6), positions=users)
    with pytest.raises(ValueError, match="lists 3, but there are 2"):
        PrecodedChannel([xlsim.ZF()] * 3, *layout)
