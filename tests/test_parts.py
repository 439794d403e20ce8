"""A user's own part of each kind, against NumPy."""

import dataclasses
import warnings

import numpy as np
import pytest

import xlsim
from tests import own_parts as own
from tests import witness
from tests.support import DOUBLE, SMALL, channels, drops, rayleigh, values


def test_a_chain_of_own_parts_equals_numpy_and_is_saved(tmp_path):
    positions, clusters = values(own.Ring(radius="9 m", num_users=5)(3))
    assert np.hypot(*positions.T[:2]) == pytest.approx(9) and not clusters.any()
    model = xlsim.Downlink(
        own.Spherical(SMALL),
        own.Matched(),
        own.Halves(orthogonal=True),
        power=own.Louder(),
        estimator=[own.Noisy(), xlsim.EstimationError(-10)],
    )
    model.save(tmp_path / "model.keras")
    out = values(xlsim.load_model(tmp_path / "model.keras")(positions))
    believed = values(xlsim.EstimationError(-10)(own.Noisy()(channels(positions)).h).h)
    for index, users in enumerate(positions):
        _, slots = np.unique(users[:, 2] > 0, return_inverse=True)
        g = believed[index].conj().T / np.linalg.norm(believed[index], axis=1)
        powers = np.arange(1, 6) / np.bincount(slots, np.arange(1, 6))[slots]
        expected = witness.score(witness.Drop(SMALL, users).h, g, slots, slots, powers=powers)
        np.testing.assert_allclose(out["sinr"][index], expected["sinr"], rtol=1e-3)


def test_draws_belong_to_the_drop_and_to_the_stage():
    positions, _ = drops(6)
    channel, compiled = own.Rayleigh(SMALL), xlsim.compile(own.Rayleigh(SMALL))
    h = values(channel(positions))
    halves = np.concatenate([values(compiled(positions[:3])) for _ in range(2)])
    np.testing.assert_allclose(halves, h, atol=1e-5)
    np.testing.assert_array_equal(values(channel(positions[4:], first_drop=4)), h[4:])
    error = values(own.Noisy(1.0)(0 * h).h)  # has the same seed and purpose
    assert abs(np.mean(error * h.conj())) < 0.05


def test_two_estimators_with_the_same_draws_are_pointed_out():
    with pytest.warns(UserWarning, match="two estimators have one seed"):
        xlsim.Downlink(None, xlsim.ZF(), estimator=[own.Noisy(), own.Noisy(0.1)])


def test_an_own_scheduler_serves_mzf():
    positions, _ = drops(4, elevation_spread=10)
    model = xlsim.Downlink(own.Spherical(SMALL), xlsim.MZF(SMALL), own.Halves())
    usual = xlsim.Downlink(xlsim.NearFieldChannel(SMALL), xlsim.MZF(SMALL))
    expected = usual(positions, (positions[..., 2] > 0).astype(int))["sinr"]
    np.testing.assert_allclose(values(model(positions)["sinr"]), values(expected), rtol=1e-3)


def test_own_factors_stay_factors_and_get_unit_norm():
    h = rayleigh(2, 3, 12, 16)
    beams = own.RowAndColumn(SMALL).beams(h.reshape(2, 3, -1))
    g = np.einsum("bun,bum->bnmu", h[..., 0], h[:, :, 0]).conj().reshape(2, -1, 3)
    assert tuple(beams.vertical.shape) == (2, 3, 1, 12)
    np.testing.assert_allclose(
        values(beams.matrix()), g / np.linalg.norm(g, axis=1, keepdims=True), atol=1e-6
    )


@pytest.mark.parametrize("kind", [xlsim.MZF, lambda *args, **kw: xlsim.SZF(*args, 3, **kw)])
def test_changed_beams_of_a_built_in_precoder_are_scaled_and_scored_anew(kind):
    taper, inner = np.linspace(1, 5, 12), kind(SMALL, **DOUBLE)

    class Tapered(xlsim.Precoder):
        def precode(self, h, positions):
            beams = inner.beams(h, positions)
            return dataclasses.replace(beams, vertical=values(beams.vertical) * taper)

    positions, _ = drops(2)
    h = channels(positions)
    g = values(inner(h, positions)) * np.repeat(taper, 16)[:, None]
    signal = abs(np.einsum("bum,bmu->bu", h, g / np.linalg.norm(g, axis=1, keepdims=True))) ** 2
    out = xlsim.Downlink(None, Tapered(**DOUBLE))(positions, h=h)
    np.testing.assert_allclose(values(out["signal"]), signal / 6, rtol=1e-7)


@pytest.mark.parametrize(
    ("base", "method", "result", "message"),
    [
        (xlsim.Channel, "propagate", np.ones((1, 6, 9)), r"propagate must have .*elements=192"),
        (xlsim.Estimator, "estimate", np.ones((1, 192, 6)), "estimate must have shape"),
        (xlsim.Scheduler, "group", np.full(6, 0.5), "group must be integers of at least 0"),
        (xlsim.PowerRule, "allocate", -np.ones(6), "allocate must be finite and at least 0"),
    ],
)
def test_a_bad_result_is_named(base, method, result, message):
    kind = type("Bad", (base,), {method: lambda self, x: result})
    part = kind(SMALL) if base is xlsim.Channel else kind()
    key = {"PowerRule": "power"}.get(base.__name__, base.__name__.lower())
    parts = {"channel": xlsim.NearFieldChannel(SMALL), "precoder": xlsim.ZF(), key: part}
    with pytest.raises(ValueError, match=f"the result of Bad.{message}"):
        xlsim.Downlink(**parts)(drops(1)[0])


def test_a_precoder_cannot_spend_more_than_the_power():
    class Greedy(xlsim.ZF):
        def design(self, h, context):
            return dataclasses.replace(super().design(h, context), power=np.ones(6))

    with pytest.raises(ValueError, match="must sum to at most 1, got 6"):
        xlsim.Downlink(own.Spherical(SMALL), Greedy())(drops(1)[0])


def test_the_paths_of_an_own_channel_are_its_own_and_say_when_they_are_a_guess():
    class Weaker(xlsim.NearFieldChannel):
        def propagate(self, positions):
            return 0.5 * super().propagate(positions)

    positions, _ = drops(2)
    usual = values(xlsim.NearFieldChannel(SMALL).paths(positions, positions))
    with warnings.catch_warnings(action="error", category=UserWarning):
        paths = values(Weaker(SMALL).paths(positions, positions))
    np.testing.assert_equal(paths, usual._replace(gain=0.5 * usual.gain))
    with pytest.warns(UserWarning, match="not a line-of-sight channel"):
        own.Rayleigh(SMALL).paths(positions)
    with pytest.raises(ValueError, match="must name draws"):
        Weaker(SMALL, scatterers=xlsim.Scatterers())(positions)
