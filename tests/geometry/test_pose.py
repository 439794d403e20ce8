"""An array that hangs somewhere in a site gives what it gives in its own frame."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import xlsim
from tests.support import DOUBLE, PRECODERS, SMALL, channels, db, downlink, drops, values

UTM, ANGLES = (500000.0, 5400000.0, 25.0), (130.0, 12.0, -20.0)
POSED = xlsim.URA(16, 12, 2e9, position=UTM, orientation=ANGLES)
TURN = Rotation.from_euler("ZYX", ANGLES, degrees=True)
LOCAL, CLUSTERS = drops(3)
SITE = LOCAL @ TURN.as_matrix().T + UTM

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_the_pose_is_that_of_38901():
    assert_allclose(POSED.positions, TURN.apply(SMALL.positions) + UTM, rtol=0, atol=1e-8)
    assert_allclose(POSED.to_local(SITE), LOCAL, atol=1e-8)
    front = xlsim.URA(orientation=(90, 30, 0)).rotation[:, 0]
    assert_allclose(front, [0, 3**0.5 / 2, -0.5], atol=1e-12)  # towards +y, and down


@pytest.mark.parametrize("name", PRECODERS)
@pytest.mark.parametrize("scheduler", [None, {"grouping": "adaptive", "axis": "elevation"}])
def test_every_scheme_is_the_same_in_the_site(name, scheduler):
    found, expected = (
        downlink(name, array, "single", scheduler, estimator=xlsim.EstimationError(-30, 0.5))(users)
        for array, users in ((POSED, SITE), (SMALL, LOCAL))
    )
    np.testing.assert_array_equal(values(found["groups"]), values(expected["groups"]))
    assert_allclose(db(found["sinr"]), db(expected["sinr"]), atol=0.01)


def test_it_is_the_same_compiled_and_without_positions():
    model, expected = downlink("mzf", POSED), downlink("mzf")
    assert_allclose(db(xlsim.compile(model)(SITE)["sinr"]), db(expected(LOCAL)["sinr"]), atol=1e-3)
    h = channels(LOCAL)
    assert_allclose(db(model(h=h)["sinr"]), db(expected(h=h)["sinr"]), atol=1e-3)


@pytest.mark.parametrize("kind", [xlsim.NearFieldChannel, xlsim.PlaneWaveChannel])
@pytest.mark.parametrize("pattern", ["aperture", "38.901"])
def test_every_option_of_the_channel_turns_with_the_array(kind, pattern):
    options = {"scatterers": xlsim.Scatterers(3), "visibility": xlsim.VisibilityRegions()}
    options |= {"path_loss": True, "pattern": pattern, **DOUBLE}
    velocities = np.broadcast_to([3.0, -4.0, 1.0], LOCAL.shape)
    found = kind(POSED, **options).paths(SITE, velocities @ TURN.as_matrix().T)
    for ours, own in zip(found, kind(SMALL, **options).paths(LOCAL, velocities), strict=True):
        assert_allclose(values(ours), values(own), rtol=1e-5, atol=1e-9)


def test_users_can_be_drawn_around_a_mast():
    users = xlsim.ClusteredUsers(6, distance=10.0, cluster_spread=4.0, centre=UTM, bearing=130)
    upright = xlsim.URA(position=UTM, orientation=(130, 0, 0))
    assert_allclose(upright.to_local(values(users(3)[0])), LOCAL, atol=1e-8)


@pytest.mark.parametrize(
    ("array", "positions", "message"),
    [
        (SMALL, SITE, "beyond any cell"),
        (POSED, LOCAL, "beyond any cell"),
        (xlsim.URA(16, 12, position=UTM), SITE, "behind the panel"),
        (POSED, SITE.astype("float32"), "keep such coordinates in float64"),
    ],
)
def test_a_wrong_frame_draws_a_warning(array, positions, message):
    with pytest.warns(UserWarning, match=message):
        xlsim.NearFieldChannel(array)(positions)


def test_a_bad_pose_is_named():
    with pytest.warns(UserWarning, match=r"looks like radians; write \(30, 12, 0\)"):
        xlsim.URA(orientation=np.radians([30, 12, 0]))
    with pytest.raises(ValueError, match=r"position must be three numbers, \[x, y, z\]"):
        xlsim.URA(position=(1, 2))
    with pytest.raises(ValueError, match="the same array"):
        xlsim.Downlink(xlsim.NearFieldChannel(POSED), xlsim.MZF(SMALL))


def test_a_saved_model_keeps_pose_and_polarization(tmp_path):
    array = xlsim.URA(16, 12, position=UTM, orientation=ANGLES, polarization="cross")
    (model := downlink("szf", array)).save(tmp_path / "model.keras")
    loaded = xlsim.load_model(tmp_path / "model.keras")
    assert loaded.channel.array == array
    assert_allclose(db(loaded(SITE)["sinr"]), db(model(SITE)["sinr"]))


def test_a_unit_at_the_end_of_a_position_is_not_taken_for_the_last_alone():
    with pytest.raises(ValueError, match="give every value its unit"):
        xlsim.URA(position=(1, 2, "3 km"))
