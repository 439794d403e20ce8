"""TensorFlow's eager, graph and XLA modes agree."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import xlsim
from tests.support import SMALL, db, downlink, drops, gradient, values

pytestmark = pytest.mark.tensorflow


def traced(function, **options):
    import tensorflow as tf

    signature = [tf.TensorSpec((None, 6, 3), "float64")]
    return tf.function(lambda positions: function(positions), input_signature=signature, **options)


@pytest.mark.parametrize(
    ("name", "precision", "settings"),
    [
        ("zf", "single", {"power": "water_filling"}),
        ("wmmse", "double", {"scheduler": {"orthogonal": True}}),
        ("mzf", "single", {"scheduler": {}}),
        ("mzf_aligned", "double", {"scheduler": {"grouping": "adaptive"}}),
        ("tzf_general", "double", {"power": "max_min"}),
        ("szf_auto", "single", {}),
    ],
)
def test_modes_agree(name, precision, settings):
    model, (positions, _) = (
        downlink(name, precision=precision, **settings),
        drops(5, azimuths="even"),
    )
    eager = values(model(positions))
    for jit_compile in (False, True):
        out = values(traced(model, jit_compile=jit_compile)(positions))
        tolerance = {"single": 0.01, "double": 1e-6}[precision]
        np.testing.assert_allclose(db(out["sinr"]), db(eager["sinr"]), atol=tolerance)
        for exact in ("groups", "flagged", "num_slots", "valid"):
            np.testing.assert_array_equal(out[exact], eager[exact])


def test_a_compiled_chain_draws_the_same_random_parts_afresh():
    def chain():
        parts = {"scatterers": xlsim.Scatterers(), "visibility": xlsim.VisibilityRegions(0.8)}
        channel = xlsim.NearFieldChannel(SMALL, pattern="38.901", **parts)
        model = xlsim.Downlink(channel, xlsim.MRT(), estimator=xlsim.EstimationError(-10, 1.0))
        users = xlsim.ClusteredUsers(6)
        return lambda size: model(users(size)[0])["sinr"]

    compiled = xlsim.compile(chain())
    twice = np.concatenate([compiled(np.int32(2)), compiled(np.int32(2))])
    np.testing.assert_allclose(db(twice), db(chain()(4)), atol=1e-3)


def test_bad_drops_fail_a_graph_and_are_marked_under_xla():
    import tensorflow as tf

    model, (positions, clusters) = downlink("mzf"), drops(3)
    expected = values(model(positions, clusters)["sinr"])[2]
    positions, clusters = positions.copy(), clusters.copy()
    positions[0, 1, 2], clusters[1] = np.nan, range(6)
    with pytest.raises(tf.errors.InvalidArgumentError, match="must be finite"):
        traced(downlink("zf"))(positions)
    out = values(xlsim.compile(model)(positions, clusters))
    assert out["valid"].tolist() == [False, False, True]
    assert np.isnan(out["sinr"][:2]).all()
    assert out["flagged"][:2].all()
    np.testing.assert_allclose(out["sinr"][2], expected)


def test_gradients_compile():
    import tensorflow as tf

    model, (positions, _) = downlink("mzf"), drops(2, azimuths="even")

    def compiled_gradient(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            rate = tf.reduce_sum(model(x)["sum_rate"])
        return tape.gradient(rate, x)

    expected = gradient(lambda x: tf.reduce_sum(model(x)["sum_rate"]), positions)
    np.testing.assert_allclose(xlsim.compile(compiled_gradient)(positions), expected, atol=1e-6)


def test_pulp_says_that_it_cannot_compile():
    model = downlink("mzf", scheduler={"solver": "pulp"})
    assert not model.compilable
    with pytest.raises(ValueError, match="runs only eagerly"):
        xlsim.compile(model)(drops(1)[0])


@pytest.mark.slow
def test_xla_without_the_commands_flags_agrees_with_numpy_at_the_papers_size():
    code = """if True:
        import numpy as np, xlsim
        from benchmarks import peers
        array = xlsim.URA(50, 40, 28e9)
        positions, _ = xlsim.ClusteredUsers(20, distance=10.0, azimuths="even")(50)
        model = xlsim.compile(xlsim.Downlink(xlsim.NearFieldChannel(array), xlsim.ZF()))
        expected = peers.numpy_zf(array, xlsim.to_numpy(positions))
        np.testing.assert_allclose(model(positions)["sinr"], expected, rtol=1e-3)
    """
    plain = os.environ | {"XLA_FLAGS": ""}
    subprocess.run(
        [sys.executable, "-c", code], env=plain, cwd=Path(__file__).parents[1], check=True
    )


def test_a_compiled_model_follows_an_edit():
    model, (positions, _) = downlink("mrt"), drops(1, num_users=1, num_clusters=1)
    fast = xlsim.compile(model)
    before = values(fast(positions)["sinr"])
    model.tx_power = 3.0
    np.testing.assert_allclose(values(fast(positions)["sinr"]), 3 * before)


@pytest.mark.filterwarnings("ignore:.*runs this Downlink eagerly")
@pytest.mark.parametrize("compilable", [True, False])
def test_a_part_with_a_memory_keeps_it_under_compile(compilable):
    class InTurn(xlsim.Selector):
        turn = -1

        def select(self, h):
            self.turn += 1
            return np.arange(4)[None] == self.turn

    selector = InTurn(precision="double")
    selector.compilable = compilable
    fast = xlsim.compile(downlink("mrt", selector=selector))
    served = [values(fast(drops(1, num_users=4)[0])["served"])[0] for _ in range(4)]
    np.testing.assert_array_equal(served, np.eye(4))
