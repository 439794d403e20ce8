import keras
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sionna.phy import config, mapping, utils

import xlsim
from xlsim import to_numpy
from xlsim.core import ops
from xlsim.link import GaussianDetector, HardDetector, Link

POSITIONS = np.array([[5, -3, 1], [5, 0, -1], [6, 2, 0.5], [4, 3, 2.5]])


@pytest.fixture
def zf(array):
    return xlsim.Downlink(xlsim.NearFieldChannel(array), xlsim.ZF())


def run(link, *args, **kwargs):
    return {name: to_numpy(x) for name, x in link.run(*args, **kwargs).items()}


def assert_measures_sinr(link, users):
    positions, clusters = users(1, first_drop=5)
    groups = clusters if link.group_by_cluster else None
    expected = to_numpy(link.downlink(positions, groups, first_drop=5)["sinr"])
    measured = run(link, 1, first_drop=5)["evm"] ** -2
    assert abs(10 * np.log10(measured / expected)).max() < 0.1


def test_the_sinr_of_the_symbols_is_that_of_downlink(make_downlink, users):
    assert_measures_sinr(Link(make_downlink(), users, num_symbols=40_000), users)


@pytest.mark.parametrize("orthogonal", [False, True])
def test_slots(array, users, orthogonal):
    scheduler = xlsim.ElevationScheduler(array, orthogonal=orthogonal)
    downlink = xlsim.Downlink(xlsim.NearFieldChannel(array), xlsim.MRT(), scheduler)
    assert_measures_sinr(Link(downlink, users, num_symbols=40_000, group_by_cluster=True), users)


def test_without_noise_the_symbols_are_those_that_cross_the_antennas(array):
    channel, precoder = xlsim.NearFieldChannel(array), xlsim.TZF(array)
    h = to_numpy(channel(0.05 * POSITIONS[None]))
    out = run(Link(xlsim.Downlink(None, precoder)), ebno_db=np.inf, h=h)
    g = to_numpy(precoder(h))
    gains = np.einsum("bum,bmu->bu", h, g)[..., None]
    assert_allclose(out["equalised"], h @ (g @ out["symbols"]) / gains, atol=1e-4)
    assert out["evm"].max() > 1e-2


@pytest.mark.parametrize(("bits", "ebno_db"), [(2, -14), (4, -10)])
def test_uncoded_zf_meets_the_closed_form(zf, bits, ebno_db):
    h = to_numpy(zf.channel(POSITIONS[None]))[0].astype(complex)
    snr = bits * 10 ** (ebno_db / 10) / np.diag(np.linalg.inv(h @ h.conj().T)).real
    q = [stats.norm.sf(k * np.sqrt(3 * snr / (2**bits - 1))) for k in (1, 3, 5)]
    ber, per_axis = (q[0], q[0]) if bits == 2 else ((3 * q[0] + 2 * q[1] - q[2]) / 4, 1.5 * q[0])
    out = run(Link(zf, POSITIONS, bits, num_symbols=50), 1000, ebno_db)
    expected = {"ber": ber, "ser": 1 - (1 - per_axis) ** 2, "bler": 1 - (1 - per_axis) ** 100}
    for name, rate in expected.items():
        assert (abs(out[name].mean(axis=0) - rate) < 3.5 * stats.sem(out[name])).all(), name


def test_ebno_counts_the_information_bits_and_not_the_precoder(array):
    for precoder, coderate in [(xlsim.MRT(), None), (xlsim.ZF(), 0.5)]:
        downlink = xlsim.Downlink(xlsim.NearFieldChannel(array), precoder, tx_power=7)
        out = run(Link(downlink, POSITIONS[:1], 4, 200, coderate, decoder_iterations=1), 50, 3.0)
        snr = 48 * 4 * (coderate or 1) * 10**0.3
        assert np.mean(out["evm"] ** 2) == pytest.approx(1 / snr, rel=0.03)


def test_soft_decoding_beats_hard_decoding_beats_none(zf):
    def ber(coderate, detector=None):
        out = run(Link(zf, POSITIONS, 2, 200, coderate, detector), 20, [-14.0, -12.0] * 10)
        return out["ber"].reshape(10, 2, -1).mean(axis=(0, 2))

    soft, hard, uncoded = ber(0.5), ber(0.5, HardDetector()), ber(None)
    assert soft[0] < hard[0] / 5
    assert hard[1] < uncoded[1] / 5


def test_pilots_estimate_the_gain_and_the_interference(array):
    downlink = xlsim.Downlink(xlsim.NearFieldChannel(array), xlsim.MRT(), noise_power=0.05)
    positions, variances = [[5, 0, 0], [5, 0.9, 0]], []

    def spy(y, variance):
        variances.append(to_numpy(variance).mean(axis=(0, 2)))
        return GaussianDetector()(y, variance)

    run(Link(downlink, positions, detector=spy, num_pilots=64), 100)
    expected = 1 / to_numpy(downlink([positions])["sinr"])[0]
    assert expected.min() > 20 * 0.05 / 24  # interference dominates
    assert_allclose(variances[0], expected, rtol=0.04)


def test_few_pilots_add_the_error_of_least_squares(zf):
    known, estimated = (
        np.mean(run(Link(zf, POSITIONS, num_symbols=20, num_pilots=n), 500, 10)["evm"] ** 2)
        for n in (0, 4)
    )
    assert estimated / known == pytest.approx(1 + 1 / 4, rel=0.04)


@pytest.mark.parametrize("options", [{}, {"num_pilots": 4}, {"detector": HardDetector(4)}])
def test_llrs_stay_finite_at_60_db_and_without_noise(zf, options):
    out = run(Link(zf, POSITIONS, 4, 32, 0.5, decoder_iterations=2, **options), 2, [60, np.inf])
    assert np.isfinite(out["llr"]).all()
    assert_array_equal(out["decoded"], out["bits"])


@pytest.mark.parametrize("ebno_db", [0, np.inf])
def test_a_user_without_a_channel_is_flagged_and_knows_nothing(zf, ebno_db):
    h = to_numpy(zf.channel(POSITIONS[None])) * [[0], [1], [1], [1]]
    out = run(Link(zf, num_bits_per_symbol=4), ebno_db=ebno_db, h=h)
    assert out["flagged"].tolist() == [[True, False, False, False]]
    assert abs(out["llr"][0, 0]).max() < 1e-5
    assert_allclose(out["ber"][0], [0.5, 0, 0, 0], atol=0.05)


def test_sionnas_demapper_is_a_detector(zf):
    out = run(Link(zf, POSITIONS, detector=mapping.Demapper("maxlog", "qam", 2)), 1, 10)
    assert_array_equal(out["decoded"], out["bits"])


def test_double_precision(array):
    parts = xlsim.NearFieldChannel(array, precision="double"), xlsim.ZF(precision="double")
    out = run(Link(xlsim.Downlink(*parts), POSITIONS), 1, np.inf)
    assert out["llr"].dtype == np.float64
    assert out["evm"].max() < 1e-13


def test_sim_ber_and_plot_ber(zf, users):
    matplotlib.use("agg")
    link, points = Link(zf, users), np.array([-20.0, -14.0])
    ber = to_numpy(utils.sim_ber(link, points, 20, 2, verbose=False)[0])
    assert ber[0] > 3 * ber[1] > 0
    plotted, _ = utils.PlotBER().simulate(link, points, 20, 2, show_fig=False, verbose=False)
    assert_allclose(to_numpy(plotted), ber, rtol=0.15)


@pytest.mark.parametrize(("mode", "coderate"), [("graph", None), ("xla", 0.5)])
def test_sim_ber_compiles_the_link(tf, zf, users, mode, coderate):
    link = Link(zf, users, num_symbols=32, coderate=coderate, num_pilots=4, decoder_iterations=3)
    ber, _ = utils.sim_ber(link, [-25.0, 10.0], 4, 2, graph_mode=mode, verbose=False)
    assert ber[0] > 0.1 and ber[1] == 0
    assert int(users.counter.next_drop) == 16


def test_xla_marks_a_bad_drop(tf, zf):
    link = Link(zf, num_symbols=8)
    rates = xlsim.compile(lambda p: link.run(positions=p))(
        np.stack([POSITIONS, POSITIONS * np.nan])
    )
    assert to_numpy(rates["valid"]).tolist() == [True, False]
    for name in ("ber", "ser", "bler"):
        assert_array_equal(rates[name], [[0] * 4, [np.nan] * 4])
    assert np.isnan(rates["decoded"][1]).all()


def test_gradients_reach_the_positions(array):
    parts = xlsim.NearFieldChannel(array, precision="double"), xlsim.MRT(precision="double")
    link = Link(xlsim.Downlink(*parts), num_symbols=16)

    def loss(positions):
        config.seed = 1
        out = link.run(positions=positions, ebno_db=-15)
        return ops.mean(out["llr"] * (1 - 2 * out["coded"]))

    positions = ops.convert(POSITIONS[None].copy())
    if ops.BACKEND == "torch":
        loss(positions.requires_grad_()).backward()
        gradient = positions.grad
    else:
        with pytest.importorskip("tensorflow").GradientTape() as tape:
            tape.watch(positions)
            value = loss(positions)
        gradient = tape.gradient(value, positions)
    step = 1e-8 * np.random.default_rng(0).normal(size=(1, 4, 3))
    change = to_numpy(loss(POSITIONS + step) - loss(POSITIONS - step)) / 2
    assert (to_numpy(gradient) * step).sum() == pytest.approx(change, rel=1e-3, abs=0)


@pytest.mark.parametrize("users", [POSITIONS + 1e-9, xlsim.ClusteredUsers(4, distance=5)])
def test_a_saved_link_gives_the_same_results(zf, users, tmp_path):
    link = Link(zf, users, 4, 16, 0.5, HardDetector(4), num_pilots=4, decoder_iterations=2)
    link.save(tmp_path / "link.keras")
    results = []
    for each in (link, xlsim.load_model(tmp_path / "link.keras")):
        config.seed = 1
        results.append(run(each, 2, -10))
    assert_array_equal(results[0]["llr"], results[1]["llr"])


def test_a_saved_link_keeps_the_weights_of_its_detector(zf, tmp_path):
    @keras.saving.register_keras_serializable("test")
    class Linear(keras.layers.Dense):
        def call(self, y, variance):
            return super().call(ops.real(y))

        def build(self, y_shape):
            super().build(y_shape)

    link = Link(zf, POSITIONS, num_symbols=4, detector=Linear(8))
    link(1)
    link.save(tmp_path / "link.keras")
    loaded = xlsim.load_model(tmp_path / "link.keras")
    assert_array_equal(to_numpy(loaded.trainable_weights[0]), to_numpy(link.detector.kernel))


@pytest.mark.parametrize(
    ("options", "inputs", "message"),
    [
        ({"downlink": xlsim.ZF()}, {}, "downlink must be an instance of Downlink"),
        ({"num_bits_per_symbol": 3}, {}, "must be 2, 4, 6, 8 or 10, got 3"),
        ({"coderate": 0.01}, {}, "no LDPC code with 5 information bits in 512"),
        ({"coderate": 2}, {}, "coderate must be .* at most 1, got 2"),
        ({"num_pilots": 3}, {}, "at least 4 .* got 3"),
        ({"detector": HardDetector(4)}, {}, r"2 LLRs for each symbol.* got \[1, 4, 1024\]"),
        ({"detector": HardDetector}, {}, "detector must be a layer or a function"),
        ({"detector": HardDetector(precision="double")}, {}, "detector's precision is 'double'"),
        ({"precision": "double"}, {}, "the downlink's is 'single'"),
        ({"group_by_cluster": True}, {}, "group_by_cluster needs"),
        ({"users": None}, {}, "no users"),
        ({}, {"batch_size": 0}, "batch_size must be an integer of at least 1, got 0"),
        ({}, {"positions": POSITIONS[None]}, "not both"),
        ({}, {"ebno_db": np.nan}, "ebno_db must be a number or infinity, got nan"),
        ({}, {"ebno_db": [1, 2, 3]}, r"ebno_db must have shape \[drops=1\].* got \[3\]"),
    ],
)
def test_bad_input(zf, options, inputs, message):
    with pytest.raises(ValueError, match=message):
        Link(**{"downlink": zf, "users": POSITIONS} | options).run(**{"batch_size": 1} | inputs)
