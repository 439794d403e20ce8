"""A batch that is worked through in pieces, or on several cores, gives what it gives whole."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xlsim
from tests.support import SMALL, drops
from xlsim import to_numpy
from xlsim.core import ops, pieces

DOUBLE = {"precision": "double"}
A_DROP = 6 * SMALL.num_elements


def gradient(function, x):
    x = ops.convert(x)
    if ops.BACKEND == "torch":
        function(x.requires_grad_()).backward()
        return x.grad
    import tensorflow as tf

    with tf.GradientTape() as tape:
        tape.watch(x)
        value = function(x)
    return tf.convert_to_tensor(tape.gradient(value, x))


def random_model():
    channel = xlsim.NearFieldChannel(SMALL, scatterers=xlsim.Scatterers(2), **DOUBLE)
    return xlsim.Downlink(
        channel, xlsim.ZF(**DOUBLE), estimator=xlsim.EstimationError(-15, **DOUBLE)
    )


@pytest.fixture
def small_pieces(monkeypatch):
    """Call it, and from then on two drops make a piece. It returns the counts that were used."""

    def start():
        counts, cut = [], pieces.cut
        monkeypatch.setattr(pieces, "COMPILED_ENTRIES", 2 * A_DROP)
        monkeypatch.setattr(pieces, "EAGER_ENTRIES", 2 * A_DROP)
        monkeypatch.setattr(pieces, "cut", lambda *x: counts.append(x[1]) or cut(*x))
        return counts

    return start


@given(st.integers(1, 2000), st.floats(1.5, 3000))
def test_the_pieces_hold_each_drop_in_order(total, wanted):
    rows = pieces.cut(total, pieces.even_count(total, wanted))
    assert rows.ravel()[:total].tolist() == list(range(total))
    assert rows.size - total < rows.shape[1]
    assert rows.shape[1] <= np.ceil(total / min(total, 0.7 * wanted))


@pytest.mark.parametrize("prepare", [lambda model: model, xlsim.compile], ids=["eager", "compiled"])
def test_each_drop_keeps_its_number_and_its_powers(prepare, small_pieces):
    positions, noise = drops(11)[0], np.geomspace(1e-3, 1, 11)
    calls = [{"noise_power": noise}, {"noise_power": noise}, {"first_drop": np.int64(40)}]
    whole = random_model()
    expected = [whole(positions, **more) for more in calls]
    assert abs(to_numpy(expected[0]["sinr"] / expected[1]["sinr"]) - 1).max() > 0.1
    counts, model = small_pieces(), random_model()
    function = prepare(model)
    for more, wanted in zip(calls, expected, strict=True):
        found = function(positions, **more)
        assert found.keys() == wanted.keys()
        for name in wanted:
            assert_allclose(to_numpy(found[name]), to_numpy(wanted[name]), 1e-7, 1e-12)
    assert max(counts) > 2
    assert_allclose(to_numpy(model(positions)["sinr"]), to_numpy(whole(positions)["sinr"]), 1e-7)


def test_an_error_names_the_drop_of_the_whole_batch(small_pieces):
    positions = to_numpy(drops(8)[0]).copy()
    positions[7, 2, 0] = np.nan
    small_pieces()
    with pytest.raises(ValueError, match="in drop 7 of the batch"):
        random_model()(positions)


def test_a_users_part_sees_the_whole_batch(small_pieces):
    class Own(xlsim.Precoder):
        def precode(self, h):
            seen.add(h.shape[0])
            return ops.conj(ops.swapaxes(h))

    seen, model = set(), xlsim.Downlink(xlsim.NearFieldChannel(SMALL), Own())
    small_pieces()
    model(drops(8)[0])
    xlsim.compile(model)(drops(8)[0])
    assert seen == {8}


@pytest.mark.parametrize(
    ("precoder", "compiled"), [("ZF", ""), ("ZF", "with the tape"), ("MRT", "within the tape")]
)
def test_a_large_batch_has_its_gradient(precoder, compiled, small_pieces, monkeypatch):
    channel = xlsim.NearFieldChannel(SMALL, **DOUBLE)
    model = xlsim.Downlink(channel, getattr(xlsim, precoder)(**DOUBLE))
    positions = to_numpy(drops(5)[0])
    step = 1e-6 * np.random.default_rng(0).normal(size=positions.shape)
    above, below = (to_numpy(model(positions + x)["sum_rate"]).sum() for x in (step, -step))
    small_pieces()
    monkeypatch.setattr("xlsim.core.ops.derived.LARGE", 1)
    inner = xlsim.compile(model) if compiled == "within the tape" else model
    inner(positions)  # what is traced without a tape must not serve under one

    def slope(x):
        return gradient(lambda x: ops.sum(inner(x)["sum_rate"]), x)

    found = (xlsim.compile(slope) if compiled == "with the tape" else slope)(positions)
    assert (to_numpy(found) * step).sum() == pytest.approx((above - below) / 2, rel=1e-4)


@pytest.mark.parametrize("name", ["ZF", "RZF", "MRT"])
def test_the_compiled_steps_give_what_plain_ones_do(name, monkeypatch):
    model = xlsim.Downlink(xlsim.NearFieldChannel(SMALL, **DOUBLE), getattr(xlsim, name)(**DOUBLE))
    positions = to_numpy(drops(3)[0]).copy()
    positions[1, 1] = positions[1, 0]
    plain = model(positions)
    monkeypatch.setattr("xlsim.core.ops.derived.LARGE", 1)
    for key, found in model(positions).items():
        assert_allclose(to_numpy(found), to_numpy(plain[key]), 1e-6, 1e-10)


@pytest.mark.tensorflow
def test_tensorflows_private_names_may_go(monkeypatch):
    model, positions = xlsim.Downlink(xlsim.NearFieldChannel(SMALL), xlsim.MZF(SMALL)), drops(2)[0]
    expected = to_numpy(model(positions)["sum_rate"])
    for name in ("_barrier", "_has_tape", "_xla_context"):
        monkeypatch.setattr(f"xlsim.core.ops.on_tensorflow.modes.{name}", None)
    found = xlsim.compile(model)(np.concatenate([positions, np.nan * positions[:1]]))
    assert_allclose(found["sum_rate"][:2], expected, 1e-3)
    assert to_numpy(found["valid"]).tolist() == [True, True, False]


@pytest.mark.skipif(ops.BACKEND != "torch", reason="tests PyTorch's compiler")
class TestOnTorch:
    @pytest.fixture
    def model(self):
        return xlsim.Downlink(xlsim.NearFieldChannel(SMALL), xlsim.ZF())

    def test_compiled_zf_reads_back_only_whether_it_needs_double(self, model, monkeypatch):
        import torch

        fast, positions = xlsim.compile(model), drops(4)[0]
        expected = to_numpy(model(positions)["sum_rate"])
        fast(positions)
        # On a CPU, where that costs no trip, the checks still raise.
        monkeypatch.setattr("xlsim.core.ops.on_torch.is_on_cpu", lambda: False)
        reads = []
        for function in (model, fast):
            with torch.profiler.profile() as profile:
                found = function(positions)
            reads.append(sum(x.name == "aten::item" for x in profile.events()))
        assert reads[0] > reads[1] == 1
        assert_allclose(to_numpy(found["sum_rate"]), expected, 1e-4)

    def test_without_a_compiler_it_warns_once_and_goes_on(self, model, monkeypatch):
        def no_compiler(*_):
            raise RuntimeError("No working C++ compiler found")

        monkeypatch.setattr("xlsim.core.ops.inductor._kernel", lambda _: no_compiler)
        monkeypatch.setattr("xlsim.core.ops.inductor._failures", [])
        fast, positions = xlsim.compile(model), drops(4)[0]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = [to_numpy(fast(positions)["sum_rate"]) for _ in range(2)]
        assert ["such as g++" in str(x.message) for x in caught] == [True]
        assert_allclose(found[1], to_numpy(model(positions)["sum_rate"]), 1e-4)
