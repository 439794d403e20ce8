"""Selectors against searches in NumPy, and every scheme behind one."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xlsim
from tests.support import DOUBLE, PRECODERS, SMALL, channels, downlink, drops, rayleigh, values
from xlsim.core import ops
from xlsim.core.randomness import Key


def weighted_rate(h, users, weights, noise):
    inverse = np.linalg.inv(h[users] @ h[users].conj().T).diagonal().real
    return weights[users] @ np.log2(1 + 1 / (len(users) * noise * inverse))


def plain_greedy(h, weights, noise, limit):
    chosen, best = [], 0
    while len(chosen) < limit:
        others = sorted(set(range(len(h))) - set(chosen))
        rates = [weighted_rate(h, [*chosen, x], weights, noise) for x in others]
        if max(rates) <= best:
            break
        chosen, best = [*chosen, others[np.argmax(rates)]], max(rates)
    return sorted(chosen)


@pytest.mark.parametrize("noise", [1.0, 0.01])
def test_greedy_is_the_plain_search_and_near_the_exhaustive_one(noise):
    h, weights = rayleigh(40, 8, 4), np.random.default_rng(1).uniform(0.3, 1, (40, 8))
    served = values(xlsim.GreedySelection(4, **DOUBLE)(h, weights, noise))
    found, best = [], []
    for one, w, is_served in zip(h, weights, served, strict=True):
        assert np.flatnonzero(is_served).tolist() == plain_greedy(one, w, noise, 4)
        sets = (list(x) for size in range(1, 5) for x in itertools.combinations(range(8), size))
        best.append(max(weighted_rate(one, x, w, noise) for x in sets))
        found.append(weighted_rate(one, np.flatnonzero(is_served), w, noise))
    assert sum(found) > 0.97 * sum(best)


def test_semi_orthogonal_is_yoo_and_goldsmiths_algorithm():
    h = rayleigh(20, 30, 6)
    served = values(xlsim.SemiOrthogonalSelection(5, 0.5, **DOUBLE)(h))
    for one, is_served in zip(h, served, strict=True):
        left, chosen, basis = list(range(30)), [], np.zeros((0, 6))
        while left and len(chosen) < 5:
            apart = one[left] - one[left] @ basis.conj().T @ basis
            best = np.linalg.norm(apart, axis=1).argmax()
            chosen.append(left[best])
            basis = np.vstack([basis, apart[best] / np.linalg.norm(apart[best])])
            left = [
                x for x in left if abs(one[x] @ basis[-1].conj()) < 0.5 * np.linalg.norm(one[x])
            ]
        assert np.flatnonzero(is_served).tolist() == sorted(chosen)


def test_round_robin_takes_the_waiting_users_in_turn():
    selector, h = xlsim.RoundRobinSelection(2), rayleigh(3, 6, 4)
    served = np.concatenate([values(selector(h, [1, 1, 0, 1, 1, 1])) for _ in range(2)])
    assert served.sum(1).tolist() == [2] * 6
    assert served[:2].sum(0).max() == 1
    assert served[:5].sum(0).tolist() == [2, 2, 0, 2, 2, 2]


def round_robin(num_users, limit, num_drops, key):
    h, weights = ops.convert(np.ones((num_drops, num_users, 1))), np.ones((num_drops, num_users))
    choice = xlsim.RoundRobinSelection().choose(h, ops.convert(weights), 0.1, limit, None, key)
    return values(choice[0])


@pytest.mark.parametrize(("num_users", "limit"), [(8, 2), (7, 3), (6, 4)])
def test_round_robin_gives_equal_shares_over_slots_and_over_drops(num_users, limit):
    by_slot = [round_robin(num_users, limit, num_users, Key(0, 5 + x)) for x in range(num_users)]
    assert (np.sum(by_slot, axis=0) == limit).all()
    assert (np.sum(by_slot, axis=1) == limit).all()
    first_slot, no_slot = (round_robin(num_users, limit, 9, x) for x in (Key(3, 0), 3))
    assert_array_equal(first_slot, no_slot)


def test_round_robin_pairs_users_whatever_their_order():
    served = round_robin(4, 2, 3000, 0).astype(float)
    together = (served.T @ served / len(served))[np.triu_indices(4, 1)]
    assert_allclose(together, 1 / 6, atol=0.025)  # each of the six pairs
    assert_allclose(served[::2].mean(0), 0.5, atol=0.05)  # who is first in a cycle


class Inverting(xlsim.Precoder):
    def precode(self, h):
        adjoint = values(h).conj().mT
        return adjoint @ np.linalg.inv(values(h) @ adjoint)


class Halves(xlsim.Scheduler):
    def group(self, positions):
        return positions[..., 2] > 0


SCHEMES = {
    **{name: lambda name=name, **kw: downlink(name, **kw) for name in PRECODERS},
    "adaptive": lambda **kw: downlink("mzf", scheduler={"grouping": "adaptive"}, **kw),
    "orthogonal": lambda **kw: downlink("mzf", scheduler={"orthogonal": True}, **kw),
    "max_min": lambda **kw: downlink("tzf", scheduler={"orthogonal": True}, power="max_min", **kw),
    "own": lambda **kw: xlsim.Downlink(
        xlsim.NearFieldChannel(SMALL, **DOUBLE), Inverting(**DOUBLE), Halves(**DOUBLE), **kw
    ),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_the_served_get_what_they_would_get_alone(name):
    positions, _ = drops(3, num_users=12, num_clusters=3)
    weights = np.zeros((3, 12))
    weights[0, 1:], weights[1, [2, 3, 7, 10]] = 1, 1
    model = SCHEMES[name](selector=xlsim.RoundRobinSelection(7, **DOUBLE))
    out = values(model(positions, weights=weights))
    assert out["served"].sum(1).tolist() == [7, 4, 0] and out["sum_rate"][2] == 0
    for key in ("sinr", "power", "flagged"):
        assert not out[key][~out["served"]].any()
    for drop, served in enumerate(out["served"][:2]):
        alone = values(SCHEMES[name]()(positions[None, drop, served]))
        assert_allclose(out["sinr"][drop, served], alone["sinr"][0], rtol=1e-5, atol=1e-9)
        assert_allclose(out["sum_rate"][drop], alone["sum_rate"][0], rtol=1e-6)


@pytest.mark.parametrize(("name", "most"), [("zf", 20), ("tzf", 4), ("mzf", 8)])
def test_a_selector_keeps_within_the_precoders_capacity(name, most):
    model = downlink(name, xlsim.URA(4, 5), selector=xlsim.RoundRobinSelection(**DOUBLE))
    assert values(model(drops(1, num_users=30)[0])["served"]).sum() == most


def test_it_chooses_from_the_estimate_and_compiles(tmp_path):
    positions, _ = drops(2, num_users=30)
    h, believed = channels(positions), rayleigh(2, 30, 192)
    model = downlink("mzf", selector=xlsim.GreedySelection(5, **DOUBLE))
    model.save(tmp_path / "model.keras")
    given = {"h": h, "estimate": xlsim.Estimate(believed), "weights": np.linspace(1, 2, 30)}
    out = values(xlsim.compile(xlsim.load_model(tmp_path / "model.keras"))(positions, **given))
    assert_array_equal(out["served"], values(model.selector(believed, given["weights"])))
    assert_allclose(out["sinr"], values(model(positions, **given)["sinr"]), rtol=1e-6)


def test_bad_choices_and_weights_are_refused():
    class All(xlsim.Selector):
        def select(self, h):
            return np.ones(h.shape[:2], bool)

    positions, _ = drops(1)
    with pytest.raises(ValueError, match="at most limit=2 users, got 6"):
        downlink("zf", selector=All(2, **DOUBLE))(positions)
    with pytest.raises(ValueError, match="weights must be finite and at least 0, got -1"):
        downlink("zf", selector=All(**DOUBLE))(positions, weights=[1, 1, 1, 1, 1, -1])
    with pytest.raises(ValueError, match="no effect without a selector"):
        downlink("zf")(positions, weights=np.ones(6))
