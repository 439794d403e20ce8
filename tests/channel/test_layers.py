import numpy as np
import pytest
from scipy.special import fresnel

import xlsim
from tests import witness
from tests.support import DOUBLE, SMALL, at, channels, db, drops, values

C = 299792458


@pytest.mark.parametrize("frequency", [2e9, 28e9, 140e9])
def test_the_phase_is_accurate_in_single_precision_at_any_range(frequency):
    array = xlsim.URA(9, 7, frequency)
    channel = xlsim.NearFieldChannel(array)
    compiled = xlsim.compile(channel)
    for distance in (0.75, 15e3):
        positions, _ = drops(1, distance=distance)
        for h in (channel(positions), compiled(positions)):
            assert values(h).dtype == np.complex64
            np.testing.assert_allclose(values(h)[0], witness.Drop(array, positions[0]).h, atol=2e-6)


def test_the_plane_wave_is_the_far_limit():
    errors = []
    for distance in (1e3, 1e5):
        positions, _ = drops(3, distance=distance)
        plane = values(xlsim.PlaneWaveChannel(SMALL, **DOUBLE)(positions))
        errors.append(np.abs(plane - channels(positions)).max())
    assert errors[1] < 2e-4
    assert errors[0] / errors[1] == pytest.approx(100, rel=0.01)


def test_focusing_follows_the_fresnel_integrals():
    """After Bjornson, Demir and Sanguinetti, arXiv:2110.06661."""
    array, focus, z = xlsim.URA(100, 100, C / 0.1), 40, np.array([25, 30, 50, 80, 150])
    h = channels(at(*[(r, 0, 0) for r in [focus, *z]]), array)[0]
    x = (2 * 2 * 5.0**2 / 0.1) * np.abs(1 / focus - 1 / z) / 8
    sine, cosine = fresnel(np.sqrt(x))
    expected = (sine**2 + cosine**2) ** 2 / x**2
    np.testing.assert_allclose(np.abs(h[1:] @ h[0].conj() / 1e4) ** 2, expected, atol=0.005)


def test_free_space_loss_of_a_line_array():
    array, r, t = xlsim.URA(512, 1, 3e9), 20.0, np.radians(25)
    gain = np.sum(np.abs(channels(at((r, 25, 0)), array, path_loss=True)) ** 2)
    d = array.wavelength / 2
    u = 512 * d / (2 * r * np.cos(t))
    expected = (np.arctan(u - np.tan(t)) + np.arctan(u + np.tan(t))) / (d * r * np.cos(t))
    assert gain / (array.wavelength / (4 * np.pi)) ** 2 == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("z", [0.3, 3.0, 300.0])
def test_total_gain_of_a_projected_aperture(z):
    array = xlsim.URA(80, 80, 3e9, spacing=0.04)
    h = channels(at((z, 0, 0)), array, path_loss=True, pattern="aperture")
    b = 6400 * 0.04**2 / (4 * z**2)
    expected = np.arctan(b / np.sqrt(2 * b + 1)) / np.pi
    assert np.sum(np.abs(h) ** 2) == pytest.approx(expected, rel=1e-3)


def test_patterns_in_front_and_behind():
    single = xlsim.URA(1, 1, 2e9)
    users = at((9, 0, 0), (9, 32.5, 0), (9, 0, -32.5), (9, 65, 65), (9, 180, 0), (9, 100, 10))
    gain = np.abs(channels(users, single, pattern="38.901")[0, :, 0]) ** 2
    np.testing.assert_allclose(db(gain), [8, 5, 5, -16, -22, 8 - 12 * 10100 / 65**2], atol=1e-9)
    gain = np.abs(channels(users, single, pattern="aperture")[0, :, 0]) ** 2
    np.testing.assert_allclose(gain[[0, 1, 4, 5]], [np.pi, np.pi * np.cos(np.radians(32.5)), 0, 0])


def test_visibility_is_a_rectangle_placed_uniformly():
    positions, _ = drops(300)
    h = channels(positions, visibility=xlsim.VisibilityRegions(width=0.25, height=0.5))
    seen = (h != 0).reshape(-1, 12, 16)
    np.testing.assert_array_equal(h[h != 0], channels(positions)[h != 0])
    rows, columns = seen.any(axis=2), seen.any(axis=1)
    np.testing.assert_array_equal(seen, rows[:, :, None] & columns[:, None, :])
    assert set(rows.sum(axis=1)) == {6}
    assert set(columns.sum(axis=1)) == {4}
    np.testing.assert_allclose(np.bincount(columns.argmax(axis=1)), [1800 / 13] * 13, rtol=0.3)


def test_the_rician_factor_splits_the_direct_power():
    positions, settings = drops(500)[0], {"path_loss": True, "pattern": "38.901"}
    direct = channels(positions, **settings)
    h = channels(positions, scatterers=xlsim.Scatterers(rician_factor_db=6), **settings)
    k = 10**0.6
    scattered = np.linalg.norm(h - np.sqrt(k / (k + 1)) * direct, axis=-1) ** 2
    share = np.mean(scattered / np.linalg.norm(direct, axis=-1) ** 2)
    assert share == pytest.approx(1 / (k + 1), rel=0.03)


def test_a_scatterer_sends_a_spherical_wave():
    fixed = xlsim.Scatterers(1, -300, 3.0, 3.0, azimuth_spread=0, elevation_spread=0)
    h = channels(drops(1)[0], scatterers=fixed)[0]
    relative = h / witness.Drop(SMALL, [[3.0, 0, 0]]).h
    np.testing.assert_allclose(relative, np.broadcast_to(relative[:, :1], h.shape), rtol=1e-9)


@pytest.mark.parametrize("kind", ["NearFieldChannel", "PlaneWaveChannel"])
def test_paths_add_up_to_the_channel_and_lengthen_at_their_rate(kind):
    parts = {"scatterers": xlsim.Scatterers(3), "visibility": xlsim.VisibilityRegions()}
    channel = getattr(xlsim, kind)(SMALL, path_loss=True, **parts, **DOUBLE)
    positions, velocities = drops(2, distance=1e4)[0], drops(2, seed=5)[0]
    paths = values(channel.paths(positions, velocities, first_drop=4))
    np.testing.assert_allclose(paths.gain.sum(axis=2), values(channel(positions, 4)), atol=1e-18)
    later = values(channel.paths(positions + 1e-5 * velocities, first_drop=4).length)
    np.testing.assert_allclose((later - paths.length) / 1e-5, paths.rate, atol=2e-3)


def test_random_parts_follow_the_number_of_the_drop():
    parts = {"scatterers": xlsim.Scatterers(), "visibility": xlsim.VisibilityRegions()}
    channel, positions = xlsim.NearFieldChannel(SMALL, **parts, **DOUBLE), drops(5)[0]
    pieces = np.concatenate([values(channel(positions[:2])), values(channel(positions[2:]))])
    np.testing.assert_allclose(pieces, channels(positions, **parts), atol=1e-12)
    assert np.abs(values(channel(positions)) - pieces).max() > 0.5


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ([[[1, 2, np.nan]]], "positions must be finite, got nan in drop 0"),
        (np.ones((4, 3)), r"shape \[drops, users, xyz=3\].* got \[4, 3\]"),
        (np.ones((1, 0, 3)), "none empty"),
        (np.ones((1, 1, 3), complex), "must be real"),
        ([[[0, 0.1, 0.1]]], "distance from the panel must be above 0, got 0"),
        ([[[1e13, 0, 0]]], r"range must be at most 1.5e\+11 m"),
    ],
)
def test_bad_positions(positions, message):
    with pytest.raises(ValueError, match=message):
        xlsim.NearFieldChannel(SMALL, path_loss=True)(positions)
