"""Our tables and rays against those of Sionna 2, whose rays meet 3GPP's calibration."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xlsim
from tests.support import DOUBLE, db, values
from xlsim.channel.standard import large_scale, path_loss, penetration, spreads, tables
from xlsim.channel.standard.path_loss import LinkGeometry
from xlsim.core import ops

if ops.BACKEND != "torch":
    pytest.skip("Sionna 1.2 has older tables, and departs from the text", allow_module_level=True)
phy = pytest.importorskip("sionna.phy")
tr38901 = phy.channel.tr38901

# Sionna's class and variant, and the height of the mast
SCENARIOS = {
    "umi": (tr38901.UMiScenario, "high", 10),
    "uma": (tr38901.UMaScenario, "low", 25),
    "inh": (tr38901.InHScenario, "open", 3),
    "inh_mixed": (tr38901.InHScenario, "mixed", 3),
    "inf_sl": (tr38901.InFScenario, "sl", 1.5),
    "inf_dl": (tr38901.InFScenario, "dl", 1.5),
    "inf_sh": (tr38901.InFScenario, "sh", 8),
    "inf_dh": (tr38901.InFScenario, "dh", 8),
    "inf_hh": (tr38901.InFScenario, "hh", 8),
}


def theirs(scenario, ghz, users, indoor, los=None):
    kind, variant, height = SCENARIOS[scenario]
    one = tr38901.PanelArray(1, 1, "single", "V", "omni", ghz * 1e9, **DOUBLE)
    model = kind(ghz * 1e9, variant, one, one, "downlink", **DOUBLE)
    users = ops.convert(users, "float64")
    mast = ops.convert([[[0, 0, height]]] * len(users), "float64")
    indoor = np.broadcast_to(indoor | scenario.startswith("in"), users.shape[:2]).copy()
    model.set_topology(users, mast, 0 * users, 0 * mast, 0 * users, ops.convert(indoor), los)
    return model


def row(x):
    return values(x)[0, 0]


@pytest.mark.parametrize("ghz", [0.9, 3.5, 7, 100])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_every_table_is_sionnas(scenario, ghz):
    is_hall = scenario.startswith("in")
    distance = np.geomspace(1, 150, 40) if is_hall else np.geomspace(10, 4000, 40)
    heights = np.resize([1.0, 1.4] if is_hall else [1.5, 4.5, 10.5, 12.9], 40)
    users = np.stack([distance, 0 * distance, heights], -1)
    geometry = LinkGeometry.of((0, 0, SCENARIOS[scenario][2]), users)
    table = tables.scenario_table(scenario, ghz)

    for column in range(1 if scenario == "inf_hh" else len(table.num_clusters)):
        model = theirs(scenario, ghz, users[None], column == tables.O2I, column == tables.LOS)
        in_sight = row(model.outdoor_los)
        loss = path_loss.path_loss(scenario, ghz, geometry, in_sight)
        assert_allclose(loss, row(model.basic_pathloss), atol=0.015)  # its c is not 3e8

        zenith = large_scale.departure_zenith(scenario, table.log_carrier, geometry, in_sight)
        assert_allclose(zenith.offset, row(model.zod_offset), atol=1e-6)
        shadowing = 7 if column == tables.O2I else path_loss.shadowing_deviation(scenario, in_sight)
        for ours, zsd, sf, found in [
            (table.mean, zenith.mean, 0, model.lsp_log_mean),
            (table.deviation, zenith.deviation, shadowing, model.lsp_log_std),
        ]:
            ds, asd, asa, k, zsa = (ours[x][column] for x in ("DS", "ASD", "ASA", "K", "ZSA"))
            expected = np.stack(np.broadcast_arrays(ds, asd, asa, sf / 10, k / 10, zsa, zsd), -1)
            assert_allclose(row(found), expected, atol=1e-6)

        entries = {
            "rTau": table.delay_scaling,
            "numClusters": table.num_clusters,
            "muXPR": table.mean["XPR"],
            "sigmaXPR": table.deviation["XPR"],
            "zeta": table.cluster_shadowing,
            "cDS": 1e9 * table.cluster_ds,
            "cASD": table.cluster_asd,
            "cASA": table.cluster_asa,
            "cZSA": table.cluster_zsa,
            "CPhiNLoS": table.azimuth_scaling,
            "CThetaNLoS": table.zenith_scaling,
        }
        for name in tables.PARAMETERS:
            if name != "K" or column == tables.LOS:
                entries[f"corrDist{name}"] = table.distance[name]
        for name, ours in entries.items():
            assert_allclose(row(model.get_param(name)), ours[column], atol=1e-6, err_msg=name)
        names = ["ZSD", "ZSA", "ASD", "ASA", "DS", "SF", "K"]  # in the order of Sionna's keys
        for pair in itertools.combinations(names, 2):
            ours = table.correlation[(column, *map(tables.PARAMETERS.index, pair))]
            found = row(model.get_param("corr" + "vs".join(pair)))
            assert_allclose(found, ours, atol=1e-6, err_msg=str(pair))

    users[:, 2] *= 1 if is_hall else 1.7  # up to 22 m
    chance = path_loss.los_probability(scenario, geometry._replace(user_height=users[:, 2]))
    expected = row(theirs(scenario, ghz, users[None], False).los_probability)
    assert_allclose(chance, np.minimum(expected, 1), atol=1e-6)


@pytest.mark.parametrize(
    ("scenario", "ghz", "indoor"),
    [
        ("umi", 7, 0),
        ("umi", 28, 1),
        ("umi", 3.5, 1),
        ("uma", 3.5, 0),
        ("uma", 7, 1),
        ("inh", 7, 0),
        ("inf_dh", 28, 0),
        ("inf_sl", 3.5, 0),
    ],
)
def test_the_rays_have_the_distributions_of_sionnas(scenario, ghz, indoor):
    _, variant, height = SCENARIOS[scenario]
    if scenario.startswith("in"):
        users = values(xlsim.HallUsers(4, scenario, length=60, width=40, min_distance=1)(500)[0])
    else:
        users = values(xlsim.SectorUsers(4, scenario, site_distance=200, indoor=indoor)(500)[0])
    array = xlsim.URA(1, 1, ghz * 1e9, position=(0, 0, height))
    walls = variant if indoor and ghz >= penetration.WALL_KINDS_FROM_GHZ else "low"
    ours = xlsim.TR38901Channel(array, scenario, indoor=indoor, wall_loss=walls).rays(users)

    phy.config.seed = 1
    model = theirs(scenario, ghz, users, bool(indoor))
    generators = tr38901.LSPGenerator(model), tr38901.RaysGenerator(model)
    for generator in generators:
        generator.topology_updated_callback()
    large = generators[0]()
    rays = generators[1](large)
    their_spreads = tr38901.angular_spreads_from_rays(rays, large, model)
    their_powers = values(rays.powers).reshape(2000, -1)
    their_zod = values(rays.zod).reshape(2000, -1, 20).mean(-1)
    pairs = {
        "gain": (db(ours.large_scale.gain), db(values(large.sf)) - values(large.pathloss)),
        "ds": (ours.delay_spread(), tr38901.delay_spread_from_rays(rays, large, model)),
        "strongest": (ours.powers.max(1), their_powers.max(1)),
        "clusters": ((ours.powers > 0).sum(1), (their_powers > 0).sum(1)),
        "zod": (
            (ours.powers * ours.angles.zod.mean(-1)).sum(1),
            np.degrees(their_powers * their_zod).sum(1),
        ),
        "xpr": (ours.xpr[:, 0], values(rays.xpr)[..., 0, :]),
    }
    for name, spread in zip(("asd", "zsd", "asa", "zsa"), ours.angle_spreads(), strict=True):
        pairs[name] = np.radians(spread), their_spreads[name]
    gaps = {
        name: stats.ks_2samp(mine.ravel(), values(other).ravel()).statistic
        for name, (mine, other) in pairs.items()
    }
    assert max(gaps.values()) < 0.065, gaps  # a chance of 4e-4 for each
    assert ours.large_scale.los.mean() == pytest.approx(values(model.los).mean(), abs=0.045)


def test_the_spread_of_annex_a_is_sionnas():
    rng = np.random.default_rng(0)
    angles, powers = rng.normal(size=(3, 9)), rng.dirichlet(np.ones(9), 3)
    expected = tr38901.circular_angular_spread(ops.convert(angles), ops.convert(powers))
    assert_allclose(spreads.phasor_spread(angles, powers), values(expected))
