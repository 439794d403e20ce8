"""The one way in which a channel is asked, for built-in channels and for a user's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xlsim
from tests import own_parts
from tests.support import DOUBLE, drops, values
from xlsim.core import ops
from xlsim.core.randomness import Key

ARRAY = xlsim.URA(4, 2, 2e9)
POSITIONS = drops(2, num_users=3)[0]
SHIFTS = np.random.default_rng(0).normal(size=POSITIONS.shape)
RANDOM = {"scatterers": xlsim.Scatterers(3, 0.0), "visibility": xlsim.VisibilityRegions()}


def fading(kind=xlsim.NearFieldChannel):
    return kind(ARRAY, path_loss=True, **RANDOM, **DOUBLE)


def power(h):
    return np.sum(abs(values(h)) ** 2, -1)


class Around(xlsim.Channel):
    """A channel of one's own, which passes another through a function."""

    def __init__(self, inner, change=lambda h: h):
        super().__init__(inner.array, **DOUBLE)
        self.inner, self.change = inner, change

    def propagate(self, positions):
        return self.change(self.inner(positions))


@pytest.mark.parametrize("make", [fading, lambda: Around(fading())])
def test_links_are_drawn_once_and_take_the_next_drops(make):
    channel, reference = make(), fading()
    for first in (0, 2):
        links = channel.links(POSITIONS)
        for shifts in (None, SHIFTS, None):
            expected = reference(POSITIONS if shifts is None else POSITIONS + shifts, first)
            assert_array_equal(values(links.response(shifts)), values(expected))
    expected = values(reference(POSITIONS, 7))
    for key in (7, Key(ops.convert([7, 8]), slot=3)):
        assert_array_equal(values(channel.links(POSITIONS, key).response()), expected)
    assert_array_equal(values(channel(POSITIONS, first_drop=7)), expected)


def test_links_can_be_compiled():
    def ask(positions, shifts):
        links = channel.links(positions, 4)
        return links.response(shifts), links.mean_gain()

    channel = Around(xlsim.NearFieldChannel(ARRAY, scatterers=xlsim.Scatterers(2), **DOUBLE))
    compiled = values(ops.kernel(ask)(POSITIONS, SHIFTS))
    for found, expected in zip(compiled, values(ask(POSITIONS, SHIFTS)), strict=True):
        assert_allclose(found, expected, rtol=1e-9)


def test_links_ask_what_a_subclass_wrote_and_super_gives_the_parents():
    class Halved(xlsim.NearFieldChannel):
        def propagate(self, positions, draws):
            return 0.5 * super().propagate(positions, draws)

        def moved(self, positions, shifts, first_drop=None):
            return 0.5 * super().moved(positions, 2 * shifts, first_drop)

        def paths(self, positions, velocities=None, first_drop=None):
            paths = super().paths(positions, velocities, first_drop)
            return paths._replace(gain=0.5 * paths.gain)

        def mean_gain(self, positions, first_drop=None):
            return 3 * super().mean_gain(positions, first_drop)

    class Negated(Halved):
        def propagate(self, positions, draws):
            return -super().propagate(positions, draws)

    usual, channel = fading().links(POSITIONS), fading(Halved)
    links = channel.links(POSITIONS)
    assert_allclose(values(links.response(SHIFTS)), 0.5 * values(usual.response(2 * SHIFTS)))
    assert_allclose(values(links.paths().gain), 0.5 * values(usual.paths().gain))
    assert_allclose(values(links.mean_gain()), 3 * values(usual.mean_gain()))
    assert int(values(channel.counter.next_drop)) == 2

    # Halved's methods describe its own propagate, and not the new one.
    links = fading(Negated).links(POSITIONS)
    assert_allclose(values(links.response(SHIFTS)), -0.5 * values(usual.response(SHIFTS)))
    with pytest.warns(UserWarning, match="not a line-of-sight channel"):
        assert_allclose(values(links.paths().gain)[:, :, 0], -0.5 * values(usual.response()))


@pytest.mark.parametrize("polarization", [None, "cross"])
def test_the_mean_gain_is_the_mean_power_over_the_bounces(polarization):
    array = xlsim.URA(4, 2, 2e9, polarization=polarization, orientation=(20, 10, 30))
    near = xlsim.Scatterers(2, -3.0, 0.3, 0.3, azimuth_spread=0, elevation_spread=0, xpr_db=3)
    channel = xlsim.NearFieldChannel(
        array, True, "38.901", xlsim.VisibilityRegions(0.25), near, **DOUBLE
    )
    links = channel.links(np.tile([[9.0, 3, 4]], (8000, 1, 1)))
    gain, drawn = values(links.mean_gain()).ravel(), power(links.response()).ravel()
    # Only the visible column differs between the drops, and the two outer ones get less.
    levels, labels = np.unique(gain.astype("float32"), return_inverse=True)
    assert 2 <= len(levels) <= 4 and np.ptp(levels) > 0.1 * levels.mean()
    assert_allclose(np.bincount(labels, drawn) / np.bincount(labels), levels, rtol=0.06)


def test_without_known_fading_the_mean_gain_is_the_power_of_h():
    visibility = xlsim.VisibilityRegions()
    for channel in (
        xlsim.NearFieldChannel(ARRAY, True, visibility=visibility),
        own_parts.Rayleigh(ARRAY),
    ):
        h = channel(POSITIONS, first_drop=3)
        gain = values(channel.mean_gain(POSITIONS, 3))
        assert gain.dtype == np.float64
        assert_allclose(gain, power(h), rtol=1e-5)
        assert_allclose(values(channel.links(POSITIONS, 3).mean_gain(2 * h)), 4 * gain, rtol=1e-5)


def test_a_channel_that_scales_a_built_in_one_has_its_mean_gain():
    expected = values(fading().mean_gain(POSITIONS))
    assert not np.allclose(expected / power(fading()(POSITIONS)), 1, atol=0.1)
    scaled = Around(Around(fading()), lambda h: 0.5j * h)
    assert_allclose(values(scaled.mean_gain(POSITIONS)), 0.25 * expected)
    other = Around(fading(), lambda h: h + 1e-3)
    assert_allclose(values(other.mean_gain(POSITIONS, 0)), power(other(POSITIONS, 0)))


def test_a_bad_mean_gain_of_ones_own_is_named():
    class InDecibels(own_parts.Rayleigh):
        def mean_gain(self, positions, first_drop=None):
            return np.full(positions.shape[:2], -80.0)

    with pytest.raises(ValueError, match=r"InDecibels.mean_gain must be .* at least 0, got -80"):
        InDecibels(ARRAY).links(POSITIONS).mean_gain()


def test_the_seeds_of_inner_channels_are_reported():
    assert Around(Around(fading())).seeds() == [(xlsim.Scatterers, 1), (xlsim.VisibilityRegions, 1)]
    assert Around(xlsim.NearFieldChannel(ARRAY)).seeds() == []
