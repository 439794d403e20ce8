"""Networks against a plain NumPy one, and against their own cells."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xlsim
from tests.relations.combinations import drawn
from tests.support import DOUBLE, downlink, drops, values
from xlsim.core.checks import XlsimWarning
from xlsim.models.cells import group_cells

ARRAY = xlsim.URA(8, 6, 3.5e9, position=(0, 0, 10), orientation=(20, 8, 0))
GRID = xlsim.HexagonalSites(site_distance=60)
NOISE = 1e-10


def cell(array, precoder=None, **parts):
    channel = xlsim.NearFieldChannel(array, path_loss=True, pattern="38.901", **DOUBLE)
    return xlsim.Downlink(channel, precoder or xlsim.ZF(**DOUBLE), noise_power=NOISE, **parts)


def users(count, arrays, batch_size=2):
    return values(xlsim.SectorUsers(count, array=arrays, site_distance=60)(batch_size)[0])


def plain_network(cells, positions, wrap=(), given=None):
    """One drop: each cell is scored alone on its own users, and its beams meet all users."""
    shifts, h = np.array([[0, 0, 0], *wrap]), []
    for one in cells:
        images = positions[:, None] + shifts
        nearest = np.linalg.norm(images - one.array.position, axis=-1).argmin(1)
        at = images[range(len(positions)), nearest]
        h.append((at, values(one.channel(at[None]))[0]))
    strength = [one.tx_power * (abs(x) ** 2).sum(1) for one, (_, x) in zip(cells, h, strict=True)]
    joined = np.argmax(strength, 0) if given is None else np.array(given)
    received = np.zeros((len(positions),) * 2)
    for number, (one, (at, x)) in enumerate(zip(cells, h, strict=True)):
        if (own := joined == number).any():
            g = values(one.precoder(x[None, own], at[None, own]))[0]
            received[:, own] = abs(x @ g) ** 2 * one.tx_power / own.sum()
    return joined, received.diagonal() / (received.sum(1) - received.diagonal() + NOISE)


@pytest.mark.filterwarnings("ignore:some users are behind")
@pytest.mark.parametrize("precoder", [lambda _: None, lambda x: xlsim.MZF(x, **DOUBLE)])
def test_a_wrapped_grid_is_the_plain_network(precoder):
    arrays = GRID.arrays(ARRAY)
    cells, positions = [cell(x, precoder(x)) for x in arrays], users(42, arrays)
    out = values(xlsim.Network(cells, GRID.wrap(ARRAY))(positions))
    joined, sinr = plain_network(cells, positions[1], GRID.wrap(ARRAY))
    assert_array_equal(out["cell"][1], joined)
    assert_allclose(out["sinr"][1], sinr, rtol=1e-5)
    assert_allclose(out["cell_rate"][1], np.bincount(joined, np.log2(1 + sinr), 21), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:some users are behind")
def test_cells_differ_in_array_scheme_and_power_and_survive_saving(tmp_path):
    other = xlsim.URA(6, 4, 3.5e9, position=(60, 10, 8), orientation=(180, 0, 0))
    idle = ARRAY.changed(orientation=(140, 0, 0))
    cells = [cell(ARRAY), cell(other, xlsim.TZF(other, **DOUBLE), tx_power=3.0), cell(idle)]
    network, positions, given = xlsim.Network(cells), users(5, ARRAY), [1, 0, 0, 1, 0]
    network.save(tmp_path / "network.keras")
    expected = plain_network(cells, positions[0], given=given)[1]
    loaded = xlsim.load_model(tmp_path / "network.keras")
    for model in (network, copy.deepcopy(network), xlsim.compile(loaded)):
        assert_allclose(values(model(positions, given)["sinr"])[0], expected, rtol=1e-6)
    with pytest.raises(ValueError, match="integers from 0 to 2, got 3"):
        network(positions, [3, 0, 0, 0, 0])


@pytest.mark.parametrize("name", ["zf", "mzf", "wmmse"])
def test_one_cell_is_its_downlink(name):
    parts = {
        "estimator": xlsim.EstimationError(-15, 0.5, **DOUBLE),
        "scheduler": {"orthogonal": True},
    }
    model = downlink(name, selector=xlsim.GreedySelection(4, **DOUBLE), **parts)
    positions, _ = drops(3)
    alone, joined = (values(x(positions, first_drop=5)) for x in (model, xlsim.Network([model])))
    for key in ("sinr", "served", "power", "sum_rate"):
        assert_allclose(joined[key], alone[key], rtol=1e-8)


def test_without_path_loss_users_join_the_nearest_cell():
    arrays = xlsim.Sites([[0, 0, 0], [0, 50, 0]]).arrays(xlsim.URA(4, 4))
    network = xlsim.Network([xlsim.Downlink(xlsim.NearFieldChannel(x), xlsim.ZF()) for x in arrays])
    assert values(network([[[9, 40, 0], [9, 20, 0], [9, 26, 1]]])["cell"]).tolist() == [[1, 0, 1]]


@pytest.mark.parametrize("rings", [1, 2])
def test_on_a_wrapped_grid_every_site_has_the_neighbours_of_the_centre(rings):
    grid = xlsim.HexagonalSites(rings, 100, 1)
    sites = np.array([x.position for x in grid.arrays(ARRAY)])
    apart = sites[:, None, None] - sites[:, None] + [[0, 0, 0], *grid.wrap(ARRAY)]
    distances = np.sort(np.linalg.norm(apart, axis=-1).min(-1))
    expected = [0] + [100] * 6 + [100 * 3**0.5] * 6 + [200] * 6
    assert_allclose(distances, [expected[: len(sites)]] * len(sites), atol=1e-6)


def test_sites_come_from_a_file(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_text("Site;X (km);Y (km);Height (m);Bearing\nA;0,1;0;25;350\nB;0;-0,2;12,5;90\n")
    arrays = xlsim.Sites.from_file(path, sectors=2).arrays(ARRAY)
    assert [x.position for x in arrays[1:3]] == [(100, 0, 25), (0, -200, 12.5)]
    assert [x.orientation for x in arrays[:3]] == [(350, 8, 0), (170, 8, 0), (90, 8, 0)]
    path.write_text("x,y,z,azimuth\n0,0,10,30\n")
    with pytest.raises(ValueError, match="clockwise from north"):
        xlsim.Sites.from_file(path)


def test_cells_that_cannot_be_meant_are_named():
    with pytest.raises(ValueError, match="same carrier_frequency"):
        xlsim.Network([cell(ARRAY), cell(xlsim.URA(4, 4, 2e9))])
    with pytest.warns(XlsimWarning, match="one position and orientation"):
        xlsim.Network([cell(ARRAY), cell(ARRAY)])
    channels = [
        xlsim.NearFieldChannel(x, scatterers=xlsim.Scatterers()) for x in GRID.arrays(ARRAY)[2:4]
    ]
    with pytest.warns(XlsimWarning, match="two sites have one seed"):
        xlsim.Network([xlsim.Downlink(x, xlsim.ZF()) for x in channels])


def test_users_join_by_mean_power_whatever_the_fading():
    def network(**fading):
        channels = [xlsim.NearFieldChannel(x, True, "38.901", **fading) for x in arrays]
        return xlsim.Network([xlsim.Downlink(x, xlsim.MRT(), noise_power=NOISE) for x in channels])

    arrays = xlsim.HexagonalSites(0).arrays(ARRAY)
    positions = users(30, arrays, batch_size=4)
    faded = network(scatterers=xlsim.Scatterers(1, rician_factor_db=-10))
    assert_array_equal(values(faded(positions)["cell"]), values(network()(positions)["cell"]))


def test_sectors_with_seeds_of_their_own_are_named():
    class Rayleigh(xlsim.Channel):
        def propagate(self, positions, draws):
            return draws.complex_normal("fading", (positions.shape[1], self.array.num_elements))

    channels = [Rayleigh(x) for x in GRID.arrays(ARRAY)[:2]]
    channels[1].seed = 2
    with pytest.warns(XlsimWarning, match="two sectors of one site have different seeds"):
        xlsim.Network([xlsim.Downlink(x, xlsim.ZF()) for x in channels])


def test_cells_are_one_batch_only_if_their_parts_say_so_and_are_tuned_alike():
    class Tilted(xlsim.Precoder):
        def __init__(self, **kwargs):
            super().__init__(**kwargs)
            self.gains = {"first": 1.0}

        def precode(self, h):
            return values(h).conj().mT

    class Declared(Tilted):
        traits = xlsim.Traits(rows_independent=True, pose_independent=True)

    def groups(make):
        return [x.numbers for x in group_cells([make(x) for x in GRID.arrays(ARRAY)[:3]])]

    def tuned(array):
        precoder = Declared(**DOUBLE)
        precoder.gains["first"] = float(array.orientation[0] > 100)
        return cell(array, precoder)

    assert groups(lambda x: cell(x, Tilted(**DOUBLE))) == [[0], [1], [2]]
    assert groups(lambda x: cell(x, Declared(**DOUBLE))) == [[0, 1, 2]]
    assert groups(tuned) == [[0], [1, 2]]
    for combination in drawn(9, seed=0):
        assert groups(combination.downlink) == [[0, 1, 2]], combination
