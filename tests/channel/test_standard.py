"""How TR38901Channel sums its rays: against Sionna's sums, and a plain reading of Release 19."""

import copy
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xlsim
from tests.support import DOUBLE, db, values
from xlsim.channel.standard import links
from xlsim.channel.standard.clauses import draw_extras
from xlsim.channel.standard.rays import draw_rays
from xlsim.core import ops
from xlsim.core.checks import XlsimWarning
from xlsim.geometry.base import rotation

C, FREQUENCY = 299792458, 7e9
OFF = {"near_field": False, "non_stationary": False, "absolute_delay": False}
POSE = {"position": (0, 0, 10), "orientation": (30, 12, 5)}
PANEL = xlsim.URA(6, 4, FREQUENCY, "3 lambda", polarization="cross", **POSE)
ONE = xlsim.URA(1, 1, FREQUENCY, **POSE)
USERS = values(xlsim.SectorUsers(5, array=PANEL)(2)[0])
MAST_HEIGHTS = {"umi": 10, "uma": 25, "inh": 3, "inf": 8}
IS_FIRST = ops.BACKEND == "tensorflow"


def drawn(channel, users):
    """The rays of the first drops, and what Release 19 adds to them."""
    rays = channel.rays(users, 0)
    ends = channel.link_ends(np.arange(len(users)), users, users)
    return rays, draw_extras(channel.environment(), ends, rays)


def unit(azimuth, zenith):
    return np.stack(
        [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1
    )


def element_field(azimuth, zenith, slant):
    """Equations 7.1-7, 7.1-8, 7.1-11 and 7.1-15, and table 7.3-1."""
    a, b, g = np.radians(POSE["orientation"])
    x, y, z = unit(azimuth, zenith) @ rotation(*POSE["orientation"])
    loss = 12 * (np.degrees(np.arctan2(y, x)) ** 2 + np.degrees(np.arcsin(z)) ** 2) / 65**2
    psi = np.angle(
        np.sin(g) * np.cos(zenith) * np.sin(azimuth - a)
        + np.cos(g)
        * (np.cos(b) * np.sin(zenith) - np.sin(b) * np.cos(zenith) * np.cos(azimuth - a))
        + 1j * (np.sin(g) * np.cos(azimuth - a) + np.sin(b) * np.cos(g) * np.sin(azimuth - a))
    )
    return 10 ** ((8 - min(loss, 30)) / 20) * np.array([np.cos(psi + slant), np.sin(psi + slant)])


def alpha(region, places):
    """Equation 7.6-58."""
    low, high = places.min(0), places.max(0)
    corner, sides = np.where(region > 0, low, high), abs(region) * (high - low)
    outside = np.linalg.norm(np.maximum(abs(places - corner) - sides, 0), axis=1)
    return np.exp(-13 * outside / (np.linalg.norm(high - low - sides) or 1))


def plain_channel(rays, extras, link, user):
    """Equations 7.6-47 and 7.6-50, ray by ray."""
    k, offsets = 2 * np.pi * FREQUENCY / C, PANEL.positions[:24] - PANEL.position
    leg, h = user - PANEL.position, np.zeros((2, 24), complex)
    seen = [np.sqrt(alpha(x, PANEL.places[:, 1:])) for x in extras.regions[link]]
    factor = 10 ** (rays.large_scale.k_factor_db[link] / 10) * rays.large_scale.los[link]
    aod, zod = np.radians([rays.angles.aod, rays.angles.zod])
    towards = np.arctan2(leg[1], leg[0]), np.arccos(leg[2] / np.linalg.norm(leg))
    for port, slant in enumerate(np.radians([-45, 45])):
        wave = np.exp(-1j * k * np.linalg.norm(leg - offsets, axis=1))
        h[port] = (
            (factor / (factor + 1)) ** 0.5 * element_field(*towards, slant)[0] * wave * seen[0]
        )
        for n, m in np.ndindex(aod.shape[1:]):
            at, delay = (link, n, m), rays.delays[link, n, 0]
            if n in np.argsort(rays.powers[link])[-2:]:
                step = 2 if 13 <= m + 1 <= 16 else m + 1 in (9, 10, 11, 12, 17, 18)
                delay += 1.28 * step * (5e-9 if factor else 11e-9)
            d1 = extras.scale[link, n] * (np.linalg.norm(leg) + C * (extras.excess[link] + delay))
            source = d1 * unit(aod[at], zod[at])
            wave = np.exp(1j * k * (d1 - np.linalg.norm(source - offsets, axis=1)))
            row = np.exp(2j * np.pi * rays.phases[at][0]) * [1, rays.xpr[at] ** -0.5]
            gain = row @ element_field(aod[at], zod[at], slant)
            h[port] += (rays.powers[link, n] / 20 / (factor + 1)) ** 0.5 * gain * wave * seen[n + 1]
    return rays.large_scale.gain[link] ** 0.5 * h.ravel()


def assert_close(found, expected, tolerance):
    error = np.linalg.norm(values(found) - expected, axis=-1) / np.linalg.norm(expected, axis=-1)
    assert error.max() < tolerance


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-8), ("single", 1e-4)])
def test_it_is_a_plain_reading_of_the_clauses(precision, tolerance, monkeypatch):
    monkeypatch.setattr("xlsim.channel.standard.summing._WORTH_COMPILING", 0)
    monkeypatch.setattr("xlsim.channel.standard.summing._PIECE_ENTRIES", 30_000)
    channel = xlsim.TR38901Channel(PANEL, precision=precision)
    rays, extras = drawn(channel, USERS)
    assert 0 < rays.large_scale.los.sum() < 10 and (extras.regions != 1).any()
    expected = [plain_channel(rays, extras, *x) for x in enumerate(USERS.reshape(-1, 3))]
    assert_close(channel(USERS), np.reshape(expected, (2, 5, -1)), tolerance)


def test_given_the_same_rays_the_coefficients_are_sionnas(monkeypatch):
    tr38901 = pytest.importorskip("sionna.phy.channel.tr38901")
    channel = xlsim.TR38901Channel(PANEL, path_loss=False, **OFF, **DOUBLE)
    handset = xlsim.URA(2, 1, FREQUENCY, polarization="VH", orientation=(70, 20, 10))
    users, velocities = USERS[:1], np.random.default_rng(0).normal(size=(1, 5, 3)) * 9
    rays = channel.rays(users, 0)
    panel = tr38901.PanelArray(
        *(4, 6, "dual", "cross", "38.901", FREQUENCY),
        element_vertical_spacing=3,
        element_horizontal_spacing=3,
        **DOUBLE,
    )
    receiver = tr38901.PanelArray(1, 2, "dual", "VH", "omni", FREQUENCY, **DOUBLE)

    def per_link(x):
        return ops.convert(x[None, None])

    leg = users[0] - PANEL.position
    distance = np.linalg.norm(leg, axis=-1)
    azimuth, zenith = np.arctan2(leg[:, 1], leg[:, 0]), np.arccos(leg[:, 2] / distance)
    topology = tr38901.Topology(
        *(ops.convert(velocities), "rx"),
        *map(per_link, (azimuth + np.pi, azimuth, np.pi - zenith, zenith, rays.large_scale.los)),
        per_link(-distance if IS_FIRST else distance),  # Sionna 1.2 has the opposite sign
        ops.convert(np.radians([[PANEL.orientation]])),
        ops.convert(np.radians([[handset.orientation] * 5])),
    )
    aod, zod, aoa, zoa = np.radians(rays.angles)
    fields = (rays.delays[..., 0], rays.powers, aoa, aod, zoa, zod, rays.xpr)
    by_delay = np.argsort(np.where(rays.powers > 0, rays.delays[..., 0], np.inf))
    each_user = np.arange(5)[:, None]
    theirs = tr38901.Rays(*(per_link(x[each_user, by_delay]) for x in fields))
    k_factor = 10 ** (rays.large_scale.k_factor_db / 10)
    cluster_spread = np.where(rays.large_scale.los, 5e-9, 11e-9)
    generator = tr38901.ChannelCoefficientsGenerator(FREQUENCY, panel, receiver, True, **DOUBLE)
    found = generator(3, 1e3, per_link(k_factor), theirs, topology, per_link(cluster_spread), True)
    gains, delays, phases = (x[0, 0] for x in values(found[:3]))
    phases = phases.reshape(rays.phases.shape)[each_user, np.argsort(by_delay)] / (2 * np.pi)
    monkeypatch.setattr(links, "draw_rays", lambda *_: rays._replace(phases=phases))

    model = xlsim.link.ChannelModel(channel, users, velocities, user_array=handset)
    a, tau = (x[0, :, :, 0] for x in values(model(1, 3, 1e3)))
    for offset in (0, 3e7):  # the taps come in another order
        ours = np.einsum("uamp,uampt->uatm", np.exp(-2j * np.pi * offset * tau), a)
        expected = np.einsum("up,upamt->uatm", np.exp(-2j * np.pi * offset * delays), gains)
        assert_close(ours, expected, 1e-6)


@pytest.mark.parametrize(
    ("scenario", "k1", "beta", "excess", "probability", "share"),
    [
        ("umi", 2, (1.53, 1.42), (-7.5, 0.5), 0.49, (0.12, 0.48, 50, 0.001)),
        ("uma", 2, (1.93, 1.33), (-7.4, 0.2), 0.553, (0.15, 0.45, 33, 0.0015)),
        ("inh", 4, (1.25, 1.27), (-8.6, 0.1), 0.31, (0, 0.6, 1, 0.0011)),
        ("inf_dh", 4, (1.38, 1.26), (-7.5, 0.4), 0.32, (0, 0.57, 1, 0.002)),
    ],
)
def test_the_draws_have_the_distributions_of_the_tables(
    scenario, k1, beta, excess, probability, share
):
    height = MAST_HEIGHTS[scenario[:3]]
    array, is_hall = xlsim.URA(1, 1, FREQUENCY, position=(0, 0, height)), scenario[0] == "i"
    users = values((xlsim.HallUsers if is_hall else xlsim.SectorUsers)(20, scenario)(50)[0])
    rays, extras = drawn(xlsim.TR38901Channel(array, scenario), users)
    by_power = np.take_along_axis(extras.scale, np.argsort(-rays.powers), 1)
    weaker = by_power[:, k1:][np.sort(rays.powers)[:, ::-1][:, k1:] > 0]
    assert (by_power[:, :k1] == 1).all() and not extras.excess[rays.large_scale.los].any()
    assert stats.kstest(weaker, stats.beta(*beta).cdf).statistic < 0.015
    found = np.log10(extras.excess[~rays.large_scale.los])
    assert stats.kstest(found, stats.norm(*excess).cdf).statistic < 0.09

    is_there = rays.tap_powers > 0
    is_limited = (extras.regions != 1).any(-1) & is_there
    assert is_limited.sum() / is_there.sum() == pytest.approx(probability, abs=0.025)
    (a, b, r, variance), regions = share, extras.regions[is_limited]
    below = db((rays.tap_powers.max(1, keepdims=True) + 0 * rays.tap_powers)[is_limited])
    area = abs(regions.prod(-1))
    delta = area - a * np.exp(-(below - db(rays.tap_powers[is_limited])) / r) - b
    assert stats.kstest(delta, stats.norm(0, variance**0.5).cdf).statistic < 0.03
    assert stats.kstest((abs(regions[:, 0]) - area) / (1 - area), "uniform").statistic < 0.03
    assert_allclose((regions > 0).mean(0), 0.5, atol=0.03)


def test_the_far_corner_of_a_limited_cluster_is_56_db_down():
    channel = xlsim.TR38901Channel(PANEL, **DOUBLE)
    whole = xlsim.TR38901Channel(PANEL, non_stationary=False, **DOUBLE)
    limited, gains = (values(x.paths(USERS).gain) for x in (channel, whole))
    ratio = abs(limited[gains.all(-1)] / gains[gains.all(-1)]) ** 2
    assert set(db(ratio.min(-1)).round(2)) == {0, -56.46}


def test_a_small_array_meets_plane_waves_and_a_large_one_does_not():
    def gap(spacing):
        array = xlsim.URA(2, 2, FREQUENCY, spacing, **POSE)
        near, far = (xlsim.TR38901Channel(array, near_field=x, **DOUBLE) for x in (True, False))
        near, far = values([near(USERS), far(USERS)])
        return (np.linalg.norm(near - far, axis=-1) / np.linalg.norm(far, axis=-1)).max()

    assert gap("1 mm") < 1e-4 and gap("2 m") > 0.5


def test_the_direct_path_is_the_near_field_channels_for_every_antenna():
    array = xlsim.URA(6, 4, FREQUENCY, "9 lambda", **POSE)
    settings = {"pattern": "isotropic", "path_loss": False, **DOUBLE}
    channels = (
        xlsim.TR38901Channel(array, los=True, non_stationary=False, **settings),
        xlsim.NearFieldChannel(array, **settings),
    )
    handset = xlsim.URA(3, 1, FREQUENCY, "20 cm")
    models = (xlsim.link.ChannelModel(x, USERS, user_array=handset) for x in channels)
    (ours, delays), (exact, flight) = (values(x(2, 1, 1.0)) for x in models)
    assert_allclose(np.angle(ours[..., 0, 0] / exact[..., 0, 0]), 0, atol=1e-8)
    assert_allclose(delays.min(-1), flight[..., 0], atol=1.5 / C)


def test_users_who_move_keep_their_rays():
    channel, speed = xlsim.TR38901Channel(PANEL, los=False, **DOUBLE), 0 * USERS + [3, -2, 0]
    gain, _, rate = values(channel.paths(USERS, speed, first_drop=0))
    expected = (gain * np.exp(-2j * np.pi * rate * 0.01 / PANEL.wavelength)).sum(2)
    assert_close(channel.moved(USERS, 0.01 * speed, first_drop=0), expected, 1e-9)


def test_the_mean_gain_is_the_mean_power_over_the_phases_of_the_rays(monkeypatch):
    array = xlsim.URA(3, 2, FREQUENCY, "3 lambda", polarization="cross", **POSE)
    channel = xlsim.TR38901Channel(array, user_slant=30)
    rays, extras = drawn(channel, USERS)
    assert 0 < rays.large_scale.los.sum() < 10 and (extras.regions != 1).any()
    gain, rng = values(channel.mean_gain(USERS, first_drop=0)), np.random.default_rng(0)

    def with_new_phases(environment, ends):
        """The same ten links, again and again."""
        same = draw_rays(environment, ends._replace(drops=ends.drops % 2))
        return same._replace(phases=rng.uniform(size=same.phases.shape))

    def same_extras(environment, ends, rays):
        return draw_extras(environment, ends._replace(drops=ends.drops % 2), rays)

    monkeypatch.setattr(links, "draw_rays", with_new_phases)
    monkeypatch.setattr(links, "draw_extras", same_extras)
    h = values(channel(np.tile(USERS, (200, 1, 1)))).reshape(200, 2, 5, -1)
    ratio = (abs(h) ** 2).sum(-1).mean(0) / gain
    assert_allclose(ratio, 1, atol=0.12)
    assert ratio.mean() == pytest.approx(1, abs=0.025)


def test_who_is_indoors_holds_through_wrap_around_and_a_channel_of_ones_own(monkeypatch):
    class Around(xlsim.Channel):
        def __init__(self, inner):
            super().__init__(inner.array)
            self.inner = inner

        def propagate(self, positions):
            return self.inner(positions)

    def spy(environment, ends):
        seen.append(ends.is_indoor)
        return draw_rays(environment, ends)

    seen, users = [], USERS
    monkeypatch.setattr(links, "draw_rays", spy)
    one, other = (xlsim.TR38901Channel(ONE, indoor=0.4, seed=seed) for seed in (1, 2))
    one(users)
    one(users[:, ::-1])
    for channel in (other, Around(other)):
        images = users + np.array([300, 200, 0])
        channel.links(images, dropped_at=users).response(np.full(users.shape, 0.3))
    plain, backwards, *wrapped = np.reshape(seen, (4, 2, 5))
    assert (plain.sum(1) == 2).all()
    assert_array_equal([backwards[:, ::-1], *wrapped], [plain] * 3)
    with pytest.warns(XlsimWarning, match="more than the share indoor=0.4"):
        one(users + np.array([0, 0, 6]))


def test_any_shape_gives_the_same_waves_also_at_map_coordinates():
    shift, slants = np.array([5e5, 4e6, 0]), np.resize([-45, 45], 24)
    pose = POSE | {"position": tuple(shift + PANEL.position)}
    mixed = xlsim.Array(PANEL.places, FREQUENCY, polarization=slants, unit="m", **pose)
    found = xlsim.TR38901Channel(mixed, **DOUBLE)(USERS + shift)
    rays, extras = drawn(xlsim.TR38901Channel(mixed), USERS + shift)
    expected = [plain_channel(rays, extras, *x) for x in enumerate(USERS.reshape(-1, 3))]
    expected = np.reshape(expected, (2, 5, -1))
    assert_close(found, expected[..., np.arange(24) + 24 * (slants > 0)], 1e-5)


def test_a_drop_depends_on_the_seed_and_its_number_in_any_thread(tmp_path):
    users = values(xlsim.SectorUsers(5, indoor=0.8, array=PANEL)(3)[0])
    users[:, 1, :2] = users[:, 0, :2]  # one above the other
    model = xlsim.Downlink(
        xlsim.TR38901Channel(PANEL, indoor=0.8, wall_loss="high"), xlsim.ZF(), noise_power=1e-12
    )
    sinr = values(model(users)["sinr"])
    with ThreadPoolExecutor(3) as threads:
        each = threads.map(lambda i: model.channel(users[i : i + 1], first_drop=i), range(3))
    whole = values(model.channel(users, first_drop=0))
    assert_close(np.concatenate(values(list(each))), whole, 1e-5)
    model.save(tmp_path / "model.keras")
    for other in (xlsim.load_model(tmp_path / "model.keras"), copy.deepcopy(model)):
        assert_allclose(values(other(users[2:], first_drop=2)["sinr"]), sinr[2:], rtol=1e-3)
    assert_allclose(values(xlsim.compile(model)(users, first_drop=0)["sinr"]), sinr, rtol=1e-3)
    assert not np.allclose(values(model(users)["sinr"]), sinr, rtol=0.1)


@pytest.mark.tensorflow
def test_it_runs_in_a_graph_and_says_why_not_under_xla():
    import tensorflow as tf

    models = [xlsim.link.ChannelModel(xlsim.TR38901Channel(PANEL), USERS, [1, 0, 0]) for _ in "ab"]
    assert_allclose(tf.function(lambda: models[0](2, 3, 1e3))()[0], models[1](2, 3, 1e3)[0])
    with pytest.raises(ValueError, match="cannot run under XLA"):
        xlsim.compile(xlsim.TR38901Channel(PANEL).__call__)(USERS)


def test_what_lies_outside_the_standard_is_named():
    for array, message in [
        (xlsim.URA(2, 2, 140e9, **POSE), "0.5 to 100 GHz, got 140"),
        (xlsim.URA(2, 2, FREQUENCY), "height of 10 m, got 0 m"),
    ]:
        with pytest.raises(ValueError, match=message):
            xlsim.TR38901Channel(array)
    with pytest.warns(XlsimWarning, match="height of 25 m, got 10"):
        xlsim.TR38901Channel(ONE, "uma")
    with pytest.raises(ValueError, match=r"at least 0, got -8\.5 m"):
        xlsim.TR38901Channel(ONE)([[[50, 30, -8.5]]])
    for user, message in [
        ([5, 3, 1.5], "10 to 5000 m"),
        ([50, 30, 40], r"1\.5 to 22\.5 m"),
        ([50, 30, 7.5], "same share indoor"),
    ]:
        with pytest.warns(XlsimWarning, match=message):
            xlsim.TR38901Channel(ONE)([[user]])
    with pytest.raises(ValueError, match="noise_power in watts"):
        xlsim.Downlink(xlsim.TR38901Channel(ONE), xlsim.ZF())


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        ("umi", -124.922789 - 19.304687j),
        ("uma", -123.454567 - 10.767919j),
        ("inh_mixed", -100.276713 - 8.437067j),
        ("inf_dh", -93.095317 - 26.776101j),
    ],
)
def test_a_drop_is_the_same_on_both_back_ends_and_without_sionna(scenario, expected, monkeypatch):
    """If these numbers move, ``edition()`` must change too."""
    for name in ["sionna", *(x for x in sys.modules if x.startswith("sionna."))]:
        monkeypatch.setitem(sys.modules, name, None)
    array = PANEL.changed(position=(0, 0, MAST_HEIGHTS[scenario[:3]]))
    settings = {"spatial_consistency": scenario in ("uma", "inf_dh"), **DOUBLE}
    if scenario in ("umi", "uma"):
        settings |= {"indoor": 0.5, "wall_loss": "mixed", "in_car": 0.5}
    users = [[[40, 10, 1.5], [45, 30, 1.5], [60, 5, 1.5], [38, 22, 1.5]]]
    h = values(xlsim.TR38901Channel(array, scenario, **settings)(users, first_drop=7))
    assert (h / abs(h)).sum() + db(abs(h) ** 2).mean() == pytest.approx(expected, abs=1e-5)
