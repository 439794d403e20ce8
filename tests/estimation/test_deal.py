"""Who gets which pilot, seen from the estimates of users with orthogonal channels."""

import warnings

import numpy as np
import pytest

import xlsim
from tests.support import values
from xlsim.core import ops
from xlsim.core.checks import XlsimWarning
from xlsim.core.randomness import Key
from xlsim.estimation.attachment import Attachment
from xlsim.estimation.reuse import colours

MAST = xlsim.URA(2, 1, 3.5e9, position=(0, 0, 10), orientation=(30, 10, 0))


def grid(rings, sectors=3, wrap_around=True):
    sites = xlsim.HexagonalSites(rings, sectors=sectors, wrap_around=wrap_around)
    return tuple(sites.arrays(MAST)), sites.wrap(MAST)


def sharing(length, cell, arrays=None, wrap=None, drops=20, key=0, **settings):
    """[B, U, U]: whether two users have one pilot."""
    users = len(cell)
    pilots = xlsim.UplinkPilots(xlsim.URA(users, 1, 3e9), length=length, noise_power=0, **settings)
    cells = ops.convert(np.tile(cell, (drops, 1)), "int32")
    attachment = arrays and Attachment(cells, arrays, wrap)
    report = pilots.report(np.tile(np.eye(users), (drops, 1, 1)), None, key, attachment=attachment)
    return values(report.h).real > 0.5


def test_in_a_lone_cell_any_two_users_share_a_pilot_equally_often():
    shares = sharing(3, [0] * 6, drops=2000)
    assert (shares.sum(-1) == 2).all()
    np.testing.assert_allclose(shares.mean(0)[~np.eye(6, dtype=bool)], 1 / 5, atol=0.04)


@pytest.mark.parametrize("length", [4, 5, 6, 9])
def test_the_users_of_a_cell_have_different_pilots_and_all_pilots_are_used_evenly(length):
    cell = np.arange(12) % 3
    with warnings.catch_warnings():
        warnings.simplefilter("error", XlsimWarning)
        shares = sharing(length, cell, *grid(0))
    assert (shares & (cell[:, None] == cell) == np.eye(12)).all()
    assert set(shares.sum(-1).ravel()) == {12 // length, -(-12 // length)}


def test_the_numbers_of_the_cells_do_not_matter():
    shares = sharing(2, [0, 1, 2], *grid(0), drops=2000)
    np.testing.assert_allclose(shares.mean(0)[~np.eye(3, dtype=bool)], 1 / 3, atol=0.04)


def test_a_crowded_cell_shares_evenly_and_draws_a_warning():
    with pytest.warns(XlsimWarning, match="more users than its 3 pilots"):
        shares = sharing(3, [0] * 6 + [1, 2], *grid(0))
    assert (shares[:, :6, :6].sum(-1) == 2).all()


def test_all_cells_and_slots_agree_on_the_deal_whatever_their_seeds():
    cell, drops = np.arange(12) % 3, ops.arange(20, "int64")
    first = sharing(5, cell, *grid(0))
    other = sharing(5, cell, *grid(0), key=Key(drops, slot=7, cell=0 * drops + 2), seed=9)
    assert (first == other).all() and (first[0] != first[1]).any()


@pytest.mark.parametrize("length", [6, 7])
def test_with_reuse_only_sectors_of_one_bearing_share_pilots(length):
    arrays, wrap = grid(1)
    arrays = tuple(arrays[x] for x in np.random.default_rng(0).permutation(21))
    cell = np.arange(42) % 21
    bearing = np.array([arrays[x].orientation[0] for x in cell])
    shares = sharing(length, cell, arrays, wrap, drops=100, reuse=3)
    mates = (cell[:, None] == cell) & ~np.eye(42, dtype=bool)
    assert (shares.any(0) == (bearing[:, None] == bearing) & ~mates).all()


@pytest.mark.parametrize(("rings", "reuse"), [(1, 3), (2, 3), (2, 4), (2, 7)])
def test_a_hexagonal_grid_gets_the_classical_reuse_distance(rings, reuse):
    arrays, _ = grid(rings, sectors=1, wrap_around=False)
    colour = colours(Attachment(None, arrays), reuse)
    places = np.array([x.position for x in arrays])
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    is_pair = (colour[:, None] == colour) & (distances > 0)
    assert distances[is_pair].min() == pytest.approx(200 * reuse**0.5)


@pytest.mark.parametrize("reuse", [4, 5, 7])
def test_any_reuse_from_three_on_keeps_the_sectors_of_a_wrapped_grid_apart(reuse):
    arrays, wrap = grid(2)
    colour = colours(Attachment(None, arrays, wrap), reuse)
    turns = np.exp(1j * np.radians([x.orientation[0] for x in arrays]))
    centres = np.array([complex(*x.position[:2]) for x in arrays]) + 200 / 3 * turns
    shifts = np.array([0, *(complex(*x[:2]) for x in wrap)])
    distances = abs(centres[:, None, None] - centres[:, None] + shifts).min(-1)
    is_neighbour = np.isclose(distances, 200 / 3**0.5)
    assert (is_neighbour.sum(1) == 6).all()
    assert not (is_neighbour & (colour[:, None] == colour)).any()
    assert np.bincount(colour, minlength=reuse).min() > 0.7 * 57 / reuse


@pytest.mark.parametrize(
    ("length", "reuse", "cells", "message"),
    [
        (None, 3, grid(0), "length must be at least 3, got None"),
        (2, 3, grid(0), "length must be at least 3, got 2"),
        (4, 4, grid(0), "number of cells, 3, got 4"),
        (4, 2, grid(0), "use reuse=3"),
        (4, 3, grid(1, sectors=1), "use reuse=7"),  # wrapped, all seven are neighbours
        (4, 3, (), "single cell needs reuse=1"),
    ],
)
def test_a_reuse_that_cannot_be_is_refused(length, reuse, cells, message):
    with pytest.raises(ValueError, match=message):
        sharing(length, [0, 1, 2] * 2, *cells, reuse=reuse)


@pytest.mark.tensorflow
def test_the_deal_compiles():
    pilots = xlsim.UplinkPilots(xlsim.URA(12, 1, 3e9), length=7, reuse=3)
    h = np.tile(np.eye(12, dtype="complex64"), (3, 1, 1))
    cell = ops.convert(np.tile(np.arange(12) % 6, (3, 1)), "int32")

    def estimate(h, cell):
        return pilots.report(h, None, 0, attachment=Attachment(cell, *grid(1))).h

    compiled = xlsim.compile(estimate)(h, cell)
    np.testing.assert_allclose(values(compiled), values(estimate(h, cell)), atol=1e-5)
