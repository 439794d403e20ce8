import keras
import numpy as np
import pytest

import xlsim
from tests import witness
from tests.support import DOUBLE, PRECODERS, SMALL, channels, db, downlink, drops, gradient, values


@pytest.mark.parametrize("frequency", [2e9, 28e9, 140e9])
@pytest.mark.parametrize("distance", [0.75, 75, 7500])
def test_single_precision_is_close_to_double(frequency, distance):
    array = xlsim.URA(50, 40, frequency)
    positions, clusters = drops(20, num_users=20, distance=distance, cluster_spread=1)
    for name, scheduler, groups in [
        ("zf", None, None),
        ("mzf", {}, None),
        ("tzf", {"orthogonal": True}, clusters),
        ("szf", None, None),
    ]:
        single, double = (
            db(downlink(name, array, precision, scheduler)(positions, groups)["sinr"])
            for precision in ("single", "double")
        )
        assert single.dtype == np.float32
        assert np.quantile(np.abs(single - double), 0.99) < 0.05
        assert abs(np.median(single) - np.median(double)) < 0.01


def test_both_precisions_null_the_same_users_in_a_nearly_singular_drop():
    array, (positions, _) = (
        xlsim.URA(50, 40, 28e9),
        drops(18, num_users=20, distance=7.5, cluster_spread=1),
    )
    single, double = (
        db(downlink("tzf", array, p)(positions[17:])["sinr"]) for p in ("single", "double")
    )
    assert double.min() < -60
    np.testing.assert_allclose(single[double > 20], double[double > 20], atol=0.5)


def test_given_powers_groups_and_levels_are_used():
    positions, clusters = drops(2)
    powers, noise = np.array([0.1, 0.2, 0, 0.9, 0.3, 0.5]), np.array([0.5, 2.0])
    out = values(downlink("mrt")(positions, clusters, powers=powers, noise_power=noise))
    for index, h in enumerate(channels(positions)):
        g, slots = h.conj().T / np.sqrt(192), np.zeros(6, int)
        expected = witness.score(h, g, clusters[index], slots, None, noise[index], powers)
        for name, value in expected.items():
            np.testing.assert_allclose(out[name][index], value)


def test_a_channel_can_stand_in_for_the_positions():
    positions, _ = drops(2, distance=1e5)
    model = downlink("mzf", scheduler={})
    by_channel, by_position = model(h=channels(positions)), model(positions)
    np.testing.assert_allclose(db(by_channel["sinr"]), db(by_position["sinr"]), atol=0.01)


@pytest.mark.parametrize("name", PRECODERS)
def test_gradients_match_finite_differences(name):
    positions, clusters = drops(1, distance=3, cluster_spread=15, azimuths="even")
    powers, rng = np.linspace(0.1, 0.3, 6)[None], np.random.default_rng(0)
    model = downlink(name, scheduler={}, power="max_min" if name == "mrt" else None)
    for function, x in [
        (lambda x: model(x, clusters)["sum_rate"][0], positions),
        (lambda x: model(positions, clusters, powers=x)["sum_rate"][0], powers),
    ]:
        step = 1e-6 * rng.normal(size=x.shape)
        change = values(function(x + step) - function(x - step)) / 2
        assert np.sum(gradient(function, x) * step) == pytest.approx(change, rel=1e-4)


def test_it_works_inside_a_functional_keras_model():
    positions, _ = drops(5)
    inputs, model = keras.Input((6, 3), dtype="float64"), downlink("mzf", precision="single")
    wrapped = keras.Model(inputs, model(inputs)["sum_rate"])
    predicted = wrapped.predict(positions, batch_size=2, verbose=0)
    np.testing.assert_allclose(predicted, values(model(positions)["sum_rate"]), rtol=1e-3)


def test_parts_must_agree():
    channel = xlsim.NearFieldChannel(SMALL)
    with pytest.raises(ValueError, match="channel has 'single', precoder has 'double'"):
        xlsim.Downlink(channel, xlsim.ZF(**DOUBLE))
    with pytest.raises(ValueError, match="Downlink has 'double', channel has 'single'"):
        xlsim.Downlink(channel, xlsim.ZF(), **DOUBLE)
    with pytest.raises(ValueError, match="the same array"):
        xlsim.Downlink(channel, xlsim.TZF(xlsim.URA(12, 16, 2e9)))
    with pytest.raises(ValueError, match="scheduler has 'azimuth', precoder has 'elevation'"):
        xlsim.Downlink(channel, xlsim.MZF(SMALL), xlsim.ElevationScheduler(SMALL, axis="azimuth"))


def test_path_loss_does_not_mix_with_the_unit_free_noise():
    channel = xlsim.NearFieldChannel(SMALL, path_loss=True)
    with pytest.raises(ValueError, match="has no unit"):
        xlsim.Downlink(channel, xlsim.ZF())
    with pytest.warns(UserWarning, match="10 dBm of noise"):
        xlsim.Downlink(channel, xlsim.ZF(), noise_power=0.01)
    with pytest.warns(UserWarning, match="h has a mean gain of only"):
        xlsim.Downlink(None, xlsim.ZF())(h=channel(drops(1)[0]))


def test_a_link_budget_in_watts():
    channel, noise = xlsim.NearFieldChannel(SMALL, path_loss=True), xlsim.thermal_noise(20e6, 9)
    model = xlsim.Downlink(channel, xlsim.ZF(), tx_power=xlsim.dbm_to_watts(23), noise_power=noise)
    loss_db = 20 * np.log10(15e3) + 20 * np.log10(2e9) - 147.55
    expected = 23 + db(192) - loss_db - (-173.98 + db(20e6) + 9)
    assert db(model([[[15e3, 0, 0]]])["sinr"])[0, 0] == pytest.approx(expected, abs=0.02)


def test_a_random_part_within_a_precoder_goes_by_the_number_of_the_drop():
    class Blurred(xlsim.Precoder):
        def __init__(self, **kwargs):
            super().__init__(**kwargs)
            self.error, self.zf = xlsim.EstimationError(-10), xlsim.ZF()

        def precode(self, h):
            return self.zf(self.error(h).h)

    channel, (positions, _) = xlsim.NearFieldChannel(xlsim.URA(8, 4)), drops(2)
    own = xlsim.Downlink(channel, Blurred())
    plain = xlsim.Downlink(channel, xlsim.ZF(), estimator=xlsim.EstimationError(-10))
    for numbered in ({"first_drop": 9}, {}, {}):
        found, expected = (values(x(positions, **numbered)["sinr"]) for x in (own, plain))
        np.testing.assert_allclose(found, expected, rtol=1e-3)
