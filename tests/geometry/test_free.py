"""Arrays of any shape."""

import copy

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xlsim
from tests.support import DOUBLE, SMALL, at, channels, db, downlink, drops, gradient, values

ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
OUTWARD = np.stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES], -1)
RING = 0.3 * OUTWARD
POSITIONS, _ = drops(2, num_users=3, distance=2.0)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_the_channel_of_a_ring_is_the_closed_form_all_around():
    array, users = xlsim.Array(RING, 2e9, position=(5, 0, 1)), at((3, 170, 10), (9, -40, 0))
    distance = np.linalg.norm(users[:, :, None] - RING - [5, 0, 1], axis=-1)
    expected = np.exp(-2j * np.pi * distance / array.wavelength) * array.wavelength / distance
    assert_allclose(channels(users, array, path_loss=True), expected / (4 * np.pi))


@pytest.mark.parametrize("kind", [xlsim.NearFieldChannel, xlsim.PlaneWaveChannel])
@pytest.mark.parametrize("polarization", [None, "cross"])
def test_the_offsets_of_a_rectangle_give_its_channel(kind, polarization):
    options = {"scatterers": xlsim.Scatterers(3), "visibility": xlsim.VisibilityRegions()}
    shared = {"orientation": (10, 5, 20), "polarization": polarization}
    found, expected = (
        values(kind(array, True, "aperture", **options, **DOUBLE)(POSITIONS))
        for array in (xlsim.Array(SMALL.places, **shared), xlsim.URA(16, 12, **shared))
    )
    assert_allclose(found, expected, atol=1e-12)


def test_the_elements_of_a_cylinder_face_outward():
    array = xlsim.Array(RING, normals=OUTWARD)
    gain_db = db(abs(channels(at((9e4, 45, 0)), array, pattern="38.901")[0, 0]) ** 2)
    aside = (np.degrees(ANGLES) - 45 + 180) % 360 - 180
    assert_allclose(gain_db, 8 - np.minimum(12 * (aside / 65) ** 2, 30), atol=1e-3)


@pytest.mark.parametrize("name", ["zf", "rzf", "mrt", "wmmse"])
def test_precoders_for_any_shape_ignore_the_order_of_the_elements(name):
    shuffled = xlsim.Array(np.random.default_rng(0).permutation(SMALL.places))
    found, expected = xlsim.compile(downlink(name, shuffled))(POSITIONS), downlink(name)(POSITIONS)
    assert_allclose(db(found["sinr"]), db(expected["sinr"]), atol=1e-6)


@pytest.mark.parametrize("kind", [xlsim.MZF, xlsim.TZF, xlsim.SZF, xlsim.ElevationScheduler])
def test_a_part_that_needs_a_rectangle_refuses_by_name(kind):
    with pytest.raises(ValueError, match=f"{kind.__name__}.* needs a URA, got Array"):
        kind(xlsim.Array(RING))


def sum_rate(offsets):
    channel = xlsim.NearFieldChannel(xlsim.Array(offsets), path_loss=True, **DOUBLE)
    return xlsim.Downlink(channel, xlsim.ZF(**DOUBLE), noise_power=1e-6)(POSITIONS)["sum_rate"][0]


def test_the_gradient_in_the_offsets_equals_finite_differences():
    step = 1e-7 * np.random.default_rng(0).normal(size=RING.shape)
    change = values(sum_rate(RING + step)) - values(sum_rate(RING - step))
    assert np.sum(gradient(sum_rate, RING) * step) == pytest.approx(change / 2, rel=1e-5)


def test_offsets_in_a_variable_are_trained_saved_and_copied(tmp_path):
    offsets = keras.Variable(RING, dtype="float64")
    model = xlsim.Downlink(xlsim.NearFieldChannel(xlsim.Array(offsets)), xlsim.ZF())
    assert [x is offsets for x in model.trainable_weights] == [True]
    compiled = xlsim.compile(model)
    compiled(POSITIONS)
    offsets.assign(1.5 * RING)
    model.save(tmp_path / "model.keras")
    expected = db(downlink("zf", xlsim.Array(1.5 * RING))(POSITIONS)["sinr"])
    for other in (compiled, xlsim.load_model(tmp_path / "model.keras"), copy.deepcopy(model)):
        assert_allclose(db(other(POSITIONS)["sinr"]), expected, atol=1e-3)
    assert len(other.trainable_weights) == 1


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("x,y,z\n0,-0.05,0\n0,0.05,0.02\n", {}),
        ("element;y (mm);z (mm)\n1;-50;0\n2;50;20\n", {}),
        ("-5 0\n5 2\n", {"columns": ["y", "z"], "unit": "cm"}),
    ],
)
def test_an_array_from_a_file(tmp_path, text, settings):
    (tmp_path / "array.csv").write_text(text)
    array = xlsim.Array.from_file(tmp_path / "array.csv", "3 GHz", position=(0, 0, 9), **settings)
    assert_allclose(array.positions, [[0, -0.05, 9], [0, 0.05, 9.02]])
    assert array.carrier_frequency == 3e9


def test_a_file_may_give_normals_and_slants_but_nothing_twice(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "x,y,z,nx,ny,nz,slant\n0,0,0,0,1,0,45\n0,0,0,1,0,0,-45\n"
    )
    given = {"normals": [[0, 1, 0], [1, 0, 0]], "polarization": [45, -45]}
    assert xlsim.Array.from_file(path) == xlsim.Array(np.zeros((2, 3)), **given)
    with pytest.raises(ValueError, match=r"polarization is given by .*a\.csv too"):
        xlsim.Array.from_file(path, polarization="cross")


@pytest.mark.parametrize(
    ("offsets", "message"),
    [
        (RING / SMALL.wavelength, "give unit as 'lambda'"),
        (1000 * RING, "give unit as"),
        (RING + np.array([0, 0, 25]), "give it as position"),
        (np.tile(RING, (2, 1)), "several elements at one place"),
    ],
)
def test_offsets_that_nobody_means_draw_a_warning(offsets, message):
    with pytest.warns(UserWarning, match=message):
        xlsim.Array(offsets)


@pytest.mark.parametrize(
    ("offsets", "message"),
    [(RING.T, "transpose it"), (np.nan * RING, "finite real"), ("a.csv", "Array.from_file")],
)
def test_bad_offsets(offsets, message):
    with pytest.raises(ValueError, match=message):
        xlsim.Array(offsets)
