"""The draws of TR38901Channel against the text: losses, walls, sites and spatial consistency."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xlsim
from tests.support import DOUBLE, db, values
from xlsim.channel.standard import links, spreads
from xlsim.channel.standard.draws import LinkDraws
from xlsim.channel.standard.rays import draw_rays
from xlsim.core.checks import XlsimWarning
from xlsim.core.randomness import Draws

pytestmark = pytest.mark.filterwarnings("error::xlsim.core.checks.XlsimWarning")
LG = np.log10
SLOW = {"fast_fading": False}
CONSISTENT = {"spatial_consistency": True}


def mast(ghz=7, height=10, x=0, size=1):
    return xlsim.URA(size, size, ghz * 1e9, position=(x, 0, height))


def large_scale(users, array=None, scenario="umi", **settings):
    channel = xlsim.TR38901Channel(array or mast(), scenario, **SLOW, **settings)
    return channel.rays(users).large_scale


def far_apart(distance, height=1.5, drops=100):
    """[drops, 30, 3] on a circle."""
    angle = np.linspace(0, 2 * np.pi, 30, endpoint=False)
    users = np.stack([distance * np.cos(angle), distance * np.sin(angle), height + 0 * angle], -1)
    return np.tile(users, (drops, 1, 1))


def likeness(h, other):
    norms = np.linalg.norm(h, axis=-1) * np.linalg.norm(other, axis=-1)
    return abs((h * other.conj()).sum(-1)) / norms


def test_the_words_are_those_of_draws():
    drops, users = np.repeat([3, 2**40], 4), np.tile(np.arange(4), 2)
    ours = LinkDraws(5, "a ", drops, users, np.zeros((8, 2)), 0 * users, False)
    expected = values(Draws(5, np.array([3, 2**40]), "a ").uniform("b", (4, 2, 3)))
    assert_array_equal(ours.uniform("b", 1.0, 2, 3), expected.reshape(8, 2, 3))


def test_a_field_is_gaussian_with_an_exponential_correlation_within_a_layer():
    east = np.array([0, 1, 5, 10, 30, 0])
    places, layers = np.tile(np.c_[east, 0 * east], (400, 1)), np.tile([0, 0, 0, 0, 0, 1], 400)
    draws = LinkDraws(1, "", np.repeat(np.arange(400), 6), layers, places, layers, True)
    field = draws.field("x", 10.0, 20).reshape(400, 6, 20).swapaxes(0, 1).reshape(6, -1)
    assert stats.kstest(field[0], "norm").statistic < 0.02
    assert_allclose(np.corrcoef(field)[0], [*np.exp(-east[:5] / 10), 0], atol=0.035)


@pytest.mark.parametrize(
    ("scenario", "height", "los", "distance", "expected"),
    [
        ("umi", 10, True, 100, lambda d: 32.4 + 21 * LG(d) + 20 * LG(2)),
        ("umi", 10, True, 900, lambda d: 32.4 + 40 * LG(d) + 20 * LG(2) - 9.5 * LG(120**2 + 72.25)),
        ("umi", 10, False, 300, lambda d: 22.4 + 35.3 * LG(d) + 21.3 * LG(2)),
        ("uma", 25, True, 900, lambda d: 28 + 40 * LG(d) + 20 * LG(2) - 9 * LG(320**2 + 23.5**2)),
        ("uma", 25, False, 300, lambda d: 13.54 + 39.08 * LG(d) + 20 * LG(2)),
        ("inh", 3, False, 2, lambda d: 32.4 + 17.3 * LG(d) + 20 * LG(2)),
        ("inh", 3, False, 50, lambda d: 17.3 + 38.3 * LG(d) + 24.9 * LG(2)),
        ("inf", 8, True, 50, lambda d: 31.84 + 21.5 * LG(d) + 19 * LG(2)),
        ("inf_dl", 1.5, False, 10, lambda d: 33 + 25.5 * LG(d) + 20 * LG(2)),
        ("inf_dl", 1.5, False, 90, lambda d: 18.6 + 35.7 * LG(d) + 20 * LG(2)),
    ],
)
def test_the_path_loss_is_that_of_the_table(scenario, height, los, distance, expected):
    found = large_scale([[[distance, 0, 1.5]]], mast(2, height), scenario, los=los)
    assert_allclose(found.path_loss_db, expected(np.hypot(distance, height - 1.5)))


def test_a_high_user_in_uma_may_have_a_high_environment():
    """At 0.5 GHz and 450 m, only heights of 18 and 21 m put the breakpoint before the user."""
    with pytest.warns(XlsimWarning, match="heights of upper floors"):
        found = large_scale(far_apart(450, 22.5), mast(0.5, 25), "uma", los=True)
    term = 0.95**1.5 * 1.25 * 4.5**3 * np.exp(-3)
    turns = 4 * (25 - np.array([18, 21])) * (22.5 - np.array([18, 21])) * 0.5 / 0.3
    distance = np.hypot(450, 2.5)
    expected = 28 + 40 * LG(distance) + 20 * LG(0.5) - 9 * LG(turns**2 + 2.5**2)
    shares = np.isclose(found.path_loss_db[:, None], expected).mean(0)
    assert_allclose(shares, term / (1 + term) / 4, atol=0.025)


def test_the_line_of_sight_of_an_indoor_user_goes_by_the_distance_to_its_wall():
    found = large_scale(far_apart(30), indoor=1)
    depth = 25 * np.random.default_rng(0).random((99999, 2)).min(1)
    outside = np.maximum(30 - depth, 18)
    expected = (18 / outside + np.exp(-outside / 36) * (1 - 18 / outside)).mean()
    assert found.in_sight.mean() == pytest.approx(expected, abs=0.02)  # 0.91, and 0.77 at 30 m
    assert not found.los.any()


def test_the_parameters_have_their_means_and_correlations():
    found = large_scale(far_apart(900), mast(1), los=False)  # below 2 GHz they are those of 2 GHz
    assert LG(found.ds).mean() == pytest.approx(-6.87 - 0.22 * LG(3), abs=0.018)
    assert found.shadowing_db.std() == pytest.approx(7.82, rel=0.04)
    correlations = np.corrcoef([found.shadowing_db, LG(found.ds), LG(found.zsd)])
    assert_allclose(correlations[np.triu_indices(3, 1)], [-0.7, 0, -0.5], atol=0.05)
    assert_allclose(found.zod_offset, -(10 ** (3.3 - 1.5 * LG(900))))
    assert found.asa.max() == 104


def test_weak_clusters_are_removed_and_rays_keep_their_offsets_and_sub_clusters():
    rays = xlsim.TR38901Channel(mast(), los=False).rays(far_apart(200, drops=9))
    relative = db(
        rays.powers[rays.powers > 0] / rays.powers.max(1).repeat((rays.powers > 0).sum(1))
    )
    assert -25 <= relative.min() < -24.8 and (rays.powers == 0).any()
    assert_allclose(rays.powers.sum(1), 1)

    strongest = np.arange(270), rays.powers.argmax(1)
    late = rays.delays[strongest] - rays.delays[strongest][:, :1]
    steps = [0] * 8 + [1] * 4 + [2] * 4 + [1] * 2 + [0] * 2
    assert_allclose(late - 1.28 * 11e-9 * np.array(steps), 0, atol=1e-18)
    turned = np.exp(1j * np.radians(rays.angles.aoa[strongest]))
    offsets = np.degrees(np.angle(turned / turned.mean(1, keepdims=True))) / 22
    assert_allclose(np.sort(offsets[:, 12:16]) - [-1.1481, -0.8844, 0.8844, 1.1481], 0, atol=1e-9)
    assert len(np.unique(offsets[:, 12].round(3))) == 4


def test_the_circular_spread_is_the_least_over_all_turns_of_the_circle():
    rng = np.random.default_rng(0)
    angles, powers = 2 * rng.normal(size=(4, 9)), rng.dirichlet(np.ones(9), 4)
    turned = (angles + np.linspace(0, 2 * np.pi, 999)[:, None, None]) % (2 * np.pi)
    variances = (powers * turned**2).sum(-1) - (powers * turned).sum(-1) ** 2
    assert_allclose(spreads.circular_spread(angles, powers), variances.min(0) ** 0.5)


def test_without_fast_fading_it_is_a_direct_wave_with_the_same_losses():
    array, users = mast(size=3), values(xlsim.SectorUsers(6, indoor=0.5)(2)[0])
    slow, fast = (xlsim.TR38901Channel(array, indoor=0.5, **x, **DOUBLE) for x in (SLOW, {}))
    wave = values(xlsim.NearFieldChannel(array, **DOUBLE)(users))
    h = values(slow(users, first_drop=0))
    assert_allclose(np.angle(h / wave), 0, atol=1e-8)
    east, north, up = np.moveaxis(users - array.position, -1, 0)
    off_axis = np.degrees([np.arctan2(north, east), np.arctan2(up, np.hypot(east, north))])
    element = 8 - 12 * ((off_axis / 65) ** 2).sum(0)
    expected = db(9 * fast.rays(users).large_scale.gain.reshape(2, 6)) + element
    assert_allclose(db(values(slow.mean_gain(users, 0))), expected)
    assert_allclose(values(slow.paths(users, first_drop=0).gain)[:, :, 0], h)


# Walls and cars

DEPTH_MEAN, DEPTH_VARIANCE = 0.5 * 25 / 3, 0.25 * 25**2 / 18  # of the loss, in dB
LOW = 5 - 10 * LG(0.3 * 10 ** (-0.2 - 0.02 * 28) + 0.7 * 10 ** (-0.5 - 0.4 * 28)) + DEPTH_MEAN
HIGH = 5 - 10 * LG(0.7 * 10 ** (-2.54 - 0.011 * 28) + 0.3 * 10 ** (-0.5 - 0.4 * 28)) + DEPTH_MEAN
MIXED_VARIANCE = (4.4**2 + 6.5**2) / 2 + (HIGH - LOW) ** 2 / 4 + DEPTH_VARIANCE


@pytest.mark.parametrize("is_consistent", [False, True])
@pytest.mark.parametrize(
    ("ghz", "settings", "mean", "variance"),
    [
        (28, {"indoor": 1}, LOW, 4.4**2 + DEPTH_VARIANCE),
        (28, {"indoor": 1, "wall_loss": "high"}, HIGH, 6.5**2 + DEPTH_VARIANCE),
        (28, {"indoor": 1, "wall_loss": "mixed"}, (LOW + HIGH) / 2, MIXED_VARIANCE),
        (4, {"indoor": 1}, 26.25, 12.5**2 / 12),
        (4, {"in_car": 1, "car_windows": "metallized"}, 20, 25),
        (4, {"in_car": 0.5}, 4.5, 25 / 2 + 4.5**2),
    ],
)
def test_walls_and_cars_have_the_losses_of_the_text(ghz, settings, mean, variance, is_consistent):
    users = far_apart(2000, drops=60)
    found = large_scale(users, mast(ghz), spatial_consistency=is_consistent, **settings)
    assert found.penetration_db.mean() == pytest.approx(mean, abs=0.09 * variance**0.5)
    assert found.penetration_db.var() == pytest.approx(variance, rel=0.12)


@pytest.mark.parametrize("is_consistent", [False, True])
def test_walls_and_cars_belong_to_the_user_and_shadowing_to_the_site(is_consistent):
    users = values(xlsim.SectorUsers(30, site_distance=2000, indoor=0.8)(40)[0])
    settings = {"indoor": 0.8, "in_car": 0.2, "wall_loss": "mixed", **SLOW}
    settings["spatial_consistency"] = is_consistent
    first = xlsim.TR38901Channel(mast(), **settings).rays(users).large_scale
    assert first.is_indoor.mean() == pytest.approx(0.8, abs=0.03) and first.penetration_db.all()

    backwards, image = users[:, ::-1], np.array([900, 0, 0])
    other = xlsim.TR38901Channel(mast(x=-50), seed=2, **settings)
    second = other.rays(backwards + image, dropped_at=backwards).large_scale
    assert_allclose(second.penetration_db.reshape(40, 30)[:, ::-1].ravel(), first.penetration_db)

    near = xlsim.TR38901Channel(mast(x=-3), building_seed=2, **settings).rays(users).large_scale
    assert abs(np.corrcoef(near.shadowing_db, first.shadowing_db)[0, 1]) < 0.12
    assert (near.penetration_db != first.penetration_db).all()


@pytest.mark.parametrize(
    ("array", "settings", "message"),
    [
        (mast(3.5), {"indoor": 1, "wall_loss": "mixed"}, "no effect at 3.5 GHz"),
        (mast(), {"wall_loss": "high"}, "no effect with indoor=0"),
        (mast(), {"car_windows": "metallized"}, "no effect with in_car=0"),
        (mast(70), {"in_car": 1}, "0.6 to 60 GHz, got 70"),
        (mast(height=3), {"scenario": "inf_dh"}, "above its clutter, which is 6 m high, got 3"),
        (mast(height=8), {"scenario": "inf_sl"}, "within its clutter"),
        (mast(), {"scenario": "inf_hh", "los": False}, "no path loss for los=False"),
    ],
)
def test_a_setting_without_effect_or_outside_the_tables_is_named(array, settings, message):
    with pytest.warns(XlsimWarning, match=message):
        xlsim.TR38901Channel(array, **settings)


def test_impossible_shares_and_choices_are_refused():
    with pytest.raises(ValueError, match=r"at most 1, got 0\.8 and 1"):
        xlsim.TR38901Channel(mast(), indoor=0.8, in_car=1)
    with pytest.raises(ValueError, match="in_car must be 0 in inh"):
        xlsim.TR38901Channel(mast(height=3), "inh", in_car=1)
    with pytest.raises(ValueError, match=r"chosen must be bool of the shape \(1, 1\)"):
        xlsim.TR38901Channel(mast()).rays([[[50, 0, 1.5]]], chosen=[0])


# Sites


def network(channels, wrap=None):
    return xlsim.Network(
        [xlsim.Downlink(x, xlsim.MRT(), noise_power=1e-12) for x in channels], wrap
    )


def test_a_network_draws_once_for_a_site_and_gives_what_its_channels_give(monkeypatch):
    def counted(environment, ends):
        masts.append(environment.mast)
        return draw_rays(environment, ends)

    arrays = xlsim.Sites([[0, 0, 10], [200, 0, 10]], sectors=3).arrays(mast(size=2))
    channels = [xlsim.TR38901Channel(x, indoor=0.5) for x in arrays[::2] + arrays[1::2]]
    users, masts = values(xlsim.SectorUsers(6, array=arrays, indoor=0.5)(2)[0]), []
    with monkeypatch.context() as patch:
        patch.setattr(links, "draw_rays", counted)
        gain = values(network(channels).mean_gain(users))
    assert sorted(masts) == [(0, 0, 10), (200, 0, 10)]
    h = values(network(channels).attach(users, None, 0).channels())
    with warnings.catch_warnings(action="ignore"):  # of users behind a panel
        for cell, channel in enumerate(channels):
            assert_allclose(h[cell], values(channel(users, first_drop=0)))
            assert_allclose(gain[:, cell], values(channel.mean_gain(users, 0)))

    delays = [x.rays(users, 0).delays for x in channels]
    assert_array_equal(delays[0], delays[1])
    chosen = np.arange(12).reshape(2, 6) % 5 == 0
    assert_allclose(channels[0].rays(users, 0, chosen=chosen).delays, delays[0][::5])
    assert channels[0].rays(users, 0, chosen=chosen & False).delay_spread().shape == (0,)


def test_only_a_network_that_breaks_the_sharing_is_told():
    def pair(x, first=None, second=None):
        arrays = mast(), mast(x=x).changed(orientation=(120, 0, 0))
        settings = first or {}, second or {}
        return [xlsim.TR38901Channel(a, **s) for a, s in zip(arrays, settings, strict=True)]

    same_site = {"site": 0}, {"site": 0}
    for channels in (pair(0), pair(200), pair(200, {"seed": 2}), pair(0.5, *same_site)):
        network(channels)
    one, other = (x.rays([[[50, 0, 1.5]]]).phases for x in pair(0.5, *same_site))
    assert_array_equal(one, other)
    for channels, message in [
        (pair(0, {"seed": 2}), "two sectors of one site"),
        (pair(0.5), "the same site too"),
        (pair(200, *same_site), "two sites have one seed"),
        (pair(200, {"indoor": 0.8}), "disagree on the users' walls"),
    ]:
        with pytest.warns(XlsimWarning, match=message):
            network(channels)


# Spatial consistency


def test_neighbours_meet_like_rays_and_strangers_do_not():
    users = np.tile([[60, north, 1.5] for north in (0, 0.001, 0.3, 3, 60)], (40, 1, 1))
    settings = {"indoor": 0.4, "wall_loss": "mixed", "los": False}
    channel = xlsim.TR38901Channel(mast(size=6), **CONSISTENT, **settings)
    h = values(channel(users))
    close, near, far, stranger = np.median(likeness(h[:, :1], h[:, 1:]), axis=0)
    assert close > 0.999 and near > 0.6 and near > far > stranger
    assert stranger == pytest.approx(np.median(likeness(h[:, 0], np.roll(h[:, 4], 1, 0))), abs=0.1)
    gain_db = db(values(channel.mean_gain(users)))
    assert np.quantile(abs(gain_db[:, 1] - gain_db[:, 0]), 0.9) < 0.3

    # A user's channel is a function of its place: in any call, order and company.
    outdoors = xlsim.TR38901Channel(mast(size=2), **CONSISTENT, **DOUBLE)
    together = values(outdoors(users[:2], first_drop=3))
    assert_allclose(values(outdoors(users[:2, 3:0:-1], first_drop=3)), together[:, 3:0:-1])


def test_consistency_leaves_the_distributions_as_they_are():
    users = far_apart(70, drops=30)[:, ::2]
    samples = []
    for settings in ({}, CONSISTENT):
        rays = xlsim.TR38901Channel(mast(), seed=len(samples), **settings).rays(users)
        samples.append([rays.delay_spread(), *rays.angle_spreads(), rays.phases[:, 0].ravel()])
    assert min(stats.ks_2samp(*pair).pvalue for pair in zip(*samples, strict=True)) > 0.002


def test_only_users_who_are_close_by_design_draw_a_warning():
    channel = xlsim.TR38901Channel(mast(), indoor=0.8)
    sparse = values(xlsim.SectorUsers(20, indoor=0.8)(20)[0])
    for users in (sparse, *sparse[:5, None], np.array([[[50, 0, 1.5], [50, 0, 4.5]]])):
        channel(users)
    twins = np.array([[[50, 0, 1.5], [50, 0.001, 1.5], [90, 0, 1.5], [20, 0, 1.5]]])
    pairs = np.tile(twins + np.outer([0, 1, 0, 0], [0, 1, 0]), (6, 1, 1))
    cluster = np.random.default_rng(0).uniform([50, 0, 1.5], [56, 6, 1.5], (1, 8, 3))
    for users in (twins, pairs, cluster):
        with pytest.warns(XlsimWarning, match="spatial_consistency=True"):
            channel(users)
    xlsim.TR38901Channel(mast(), **SLOW)(twins)


@pytest.mark.parametrize("near_field", [True, False])
def test_a_user_on_its_way_has_the_doppler_shifts_of_its_rays(near_field):
    users = values(xlsim.SectorUsers(8)(1)[0])
    settings = {"near_field": near_field, "path_loss": False, **CONSISTENT, **DOUBLE}
    channel = xlsim.TR38901Channel(mast(size=3), **settings)
    velocity, drawn = 0 * users + [3, -2, 0], channel.links(users, 0)
    gain, _, rate = values(drawn.paths(velocity))
    expected = (gain * np.exp(-2j * np.pi * rate * 0.003 / channel.array.wavelength)).sum(2)
    start, moved = values(drawn.response()), values(drawn.response(0.003 * velocity))
    assert_allclose(values(drawn.response(0 * velocity)), start)
    error, change = (np.linalg.norm(moved - x, axis=-1) for x in (expected, start))
    assert (error < 0.01 * change).all()

    # Also after 20 m, a step turns the phases by no more than its length allows.
    there, further = (values(drawn.response((5.5 + x) * velocity)) for x in (0, 1e-5))
    turn = 2 * np.pi * 1e-5 * 13**0.5 / channel.array.wavelength
    steps = np.linalg.norm(further - there, axis=-1) / np.linalg.norm(there, axis=-1)
    assert 0.3 < np.median(steps) / turn < 1.5 and steps.max() < 3 * turn


def test_rays_and_losses_follow_a_user_who_moves_as_in_procedure_a(monkeypatch):
    def spy(*arguments):
        seen.extend([arguments[3], arguments[4], moved_taps(*arguments)])
        return seen[-1]

    seen, moved_taps = [], links.movement.moved_taps
    monkeypatch.setattr(links.movement, "moved_taps", spy)
    users, shift = np.array([[[60, 10, 1.5]]]), np.array([-3, 4, 0.0])
    xlsim.TR38901Channel(mast(), los=True, **CONSISTENT).moved(users, [[shift]], 0)
    before, first_arrival, after = seen

    def step_by_step(ray, mirror):
        """Equations 7.6-9 to 7.6-14."""
        length = first_arrival[0] + 299792458 * before.delay[ray]
        ends = np.array([before.leaving[ray], before.arriving[ray]])
        phi, theta = np.arctan2(ends[:, 1], ends[:, 0]), np.arccos(ends[:, 2])
        for step in [shift / 400] * 400:
            along = np.c_[np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
            phi_hat = np.c_[-np.sin(phi), np.cos(phi), [0, 0]]
            up, aside = np.cross(phi_hat, along)[1] @ step, phi_hat[1] @ step
            phi = phi + np.array([-mirror * aside, -aside]) / (length * np.sin(theta))
            theta = theta + np.array([up, -up]) / length
            length -= along[1] @ step
        return np.r_[along.ravel(), length / 100]

    for ray in [(0, 0, 0), (0, 1, 3), (0, 2, 19), (0, 5, 7)]:
        length = first_arrival[0] + 299792458 * after.delay[ray]
        found = np.r_[after.leaving[ray], after.arriving[ray], length / 100]
        mirrors = [1] if ray[1] == 0 else [1, -1]
        assert min(abs(step_by_step(ray, x) - found).max() for x in mirrors) < 2e-3
    assert (abs(after.coupling[..., 0, 0]) ** 2).sum() == pytest.approx(1)

    slow = xlsim.TR38901Channel(mast(size=2), los=True, **CONSISTENT, **SLOW, **DOUBLE)
    assert_allclose(values(slow.moved(users, [[shift]], 0)), values(slow(users + shift, 0)))


def test_a_channel_of_ones_own_around_it_keeps_the_doppler_shifts():
    class Around(xlsim.Channel):
        def __init__(self, inner):
            super().__init__(inner.array)
            self.inner = inner

        def propagate(self, positions):
            return self.inner(positions)

    users = values(xlsim.SectorUsers(4)(1)[0])
    inner, shifts = xlsim.TR38901Channel(mast(size=2), los=False), 0 * users + [0.02, 0.01, 0]
    expected = values(inner.moved(users, shifts, 0))
    assert_allclose(values(Around(inner).moved(users, shifts, 0)), expected, rtol=1e-4)
