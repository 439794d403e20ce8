import numpy as np
import pytest
from numpy.testing import assert_allclose
from sionna.phy import channel, config, mapping, nr

import xlsim
from xlsim.link import Link, LinkAdaptation

SINR = 10 ** (np.arange(-20, 60, 0.5)[None] / 10)


@pytest.fixture(scope="module")
def adapt():
    return LinkAdaptation()


@pytest.mark.parametrize(("table", "peak"), [(1, 5.5547), (2, 7.4063), (3, 4.5234), (4, 9.2578)])
def test_throughput_rises_below_capacity_to_the_tables_peak(table, peak):
    out = LinkAdaptation(mcs_table=table)(SINR)
    assert (np.diff(out["mcs"]) >= 0).all()
    assert (out["throughput"] < np.log2(1 + SINR)).all()
    assert (out["bler"][SINR > 2] <= 0.1).all()
    assert out["throughput"][0, -1] == pytest.approx(peak, rel=0.02)


@pytest.fixture(autouse=True)
def seeded():
    config.seed = 1


def measured_bler(mcs, table, elements, sinr_db, blocks):
    """Of Sionna's whole transport block chain: check bits, segments, LDPC and scrambling."""
    order, rate = (xlsim.to_numpy(x).item() for x in nr.utils.decode_mcs_index(mcs, table, False))
    size = xlsim.to_numpy(
        nr.utils.calculate_tb_size(order, rate, num_coded_bits=order * elements)[0]
    )
    encoder = nr.TBEncoder(int(size), order * elements, rate, order, channel_type="PDSCH")
    bits, noise = mapping.BinarySource()([blocks, int(size)]), float(10 ** (-sinr_db / 10))
    y = channel.AWGN()(mapping.Mapper("qam", order)(encoder(bits)), noise)
    decoded, _ = nr.TBDecoder(encoder)(mapping.Demapper("app", "qam", order)(y, noise))
    return (xlsim.to_numpy(decoded) != xlsim.to_numpy(bits)).any(axis=1).mean()


@pytest.mark.parametrize(
    ("table", "elements", "near_db", "blocks"),
    [(1, 1440, 8, 24), (1, 300, -1, 80), (1, 12, 14, 300), (2, 1440, 24, 16), (4, 100, 29, 80)],
)
def test_where_an_mcs_begins_it_meets_the_target_and_a_little_lower_not(
    table, elements, near_db, blocks
):
    sweep_db = near_db + np.arange(0, 4, 0.01)
    mcs = LinkAdaptation(0.1, table, elements)(10 ** (sweep_db[None] / 10))["mcs"][0]
    first = np.flatnonzero(np.diff(mcs))[0] + 1
    chain = int(mcs[first]), table, elements
    assert measured_bler(*chain, sweep_db[first], blocks) <= 0.13
    assert measured_bler(*chain, sweep_db[first] - 1.0 - 0.3 * (elements < 50), blocks) > 0.13


def test_the_reported_rate_holds_in_the_link_even_below_the_target():
    downlink = xlsim.Downlink(None, xlsim.MRT(), noise_power=1.0)
    link = Link(downlink, None, 2, 240, coderate=(112 + 16) / 480)  # MCS 3, with its check bits
    for sinr in 10 ** (np.array([-2.7, -2, -1.2]) / 10):
        out = LinkAdaptation(num_resource_elements=240)([[sinr]])
        bler = xlsim.to_numpy(link.run(h=np.full((300, 1, 1), sinr**0.5))["bler"]).mean()
        assert (out["mcs"].item(), out["bler"].item()) == (3, pytest.approx(bler, abs=0.1))


@pytest.mark.parametrize("elements", [12, 13, 20, 50, 400, 7000, 46200])
def test_no_setting_beats_shannon(elements):
    sinr = 10 ** (np.arange(-30, 45, 0.05)[None] / 10)
    for table, target in ((1, 0.99), (2, 0.1), (3, 0.5), (4, 0.99)):
        throughput = LinkAdaptation(target, table, elements)(sinr)["throughput"]
        assert (throughput < np.log2(1 + sinr)).all() and throughput[0, -1] > 2


def test_a_stricter_target_costs_rate_and_one_beyond_the_measurements_says_so(adapt):
    with pytest.warns(UserWarning, match="measured only down to 0.01"):
        strict = LinkAdaptation(bler_target=1e-3)(SINR)
    usual = adapt(SINR)
    assert (strict["mcs"] <= usual["mcs"]).all() and (strict["mcs"] < usual["mcs"]).any()
    assert (strict["bler"][SINR > 2] <= 1e-3).all()


def test_slots_divide_the_throughput(adapt):
    throughput = adapt(np.full((2, 3), 10.0), [1, 4])["throughput"]
    assert_allclose(throughput[0], 4 * throughput[1])
    assert throughput.min() > 0


def test_no_signal_no_noise_and_an_invalid_drop():
    out = LinkAdaptation(num_resource_elements=12)([[0, np.inf], [np.nan, np.nan]], [1, 0])
    assert out["mcs"][1].tolist() == [-1, -1] and np.isnan(out["throughput"][1]).all()
    assert (out["bler"][0, 0], out["throughput"][0, 0]) == (1, 0)
    assert out["throughput"][0, 1] > 3


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (([1.0],), r"shape \[drops, users\], got \[1\]"),
        (([[-3.0]],), "not in dB, and at least 0, got -3"),
        (([[1.0]], [1, 2]), r"shape \[1\], got \[2\]"),
        (([[1.0]], 0), "num_slots must be at least 1, got 0"),
    ],
)
def test_bad_input(adapt, inputs, message):
    with pytest.raises(ValueError, match=message):
        adapt(*inputs)


@pytest.mark.parametrize("key", ["bler_target", "mcs_table", "num_resource_elements"])
def test_bad_settings(key):
    with pytest.raises(ValueError, match=f"{key} must be .* got 5"):
        LinkAdaptation(**{key: 5})
