import numpy as np
import pytest
from numpy.testing import assert_allclose
from sionna import sys

import xlsim
from xlsim.core import ops
from xlsim.link import Link, LinkAdaptation

SINR = 10 ** (np.arange(-20, 60, 0.5)[None] / 10)


@pytest.fixture(scope="module")
def adapt():
    return LinkAdaptation()


@pytest.mark.parametrize(("table", "peak"), [(1, 5.5547), (2, 7.1602)])
def test_throughput_rises_below_capacity_to_the_tables_peak(table, peak):
    out = LinkAdaptation(mcs_table=table)(SINR)
    assert (np.diff(out["mcs"]) >= 0).all()
    assert (out["throughput"] < np.log2(1 + SINR)).all()
    assert (out["bler"][SINR > 2] <= 0.1).all()
    assert out["throughput"][0, -1] == pytest.approx(peak, rel=0.02)


def test_equals_sionnas_link_adaptation(adapt):
    sinr = 10 ** np.random.default_rng(0).uniform(-0.5, 3.5, (10, 20))
    inputs = {"sinr_eff": sinr, "num_allocated_re": np.full(sinr.shape, 1440), "mcs_category": 1}
    tables = sys.PHYAbstraction()
    mcs, out = sys.InnerLoopLinkAdaptation(tables)(**inputs), adapt(ops.convert(sinr))
    assert out["mcs"].tolist() == xlsim.to_numpy(mcs).tolist()
    assert_allclose(out["bler"], xlsim.to_numpy(tables(mcs, **inputs)[3]), atol=1e-6)


def test_a_stricter_target_costs_rate(adapt):
    strict, usual = LinkAdaptation(bler_target=1e-3)(SINR), adapt(SINR)
    assert (strict["mcs"] <= usual["mcs"]).all() and (strict["mcs"] < usual["mcs"]).any()
    assert (strict["bler"][SINR > 2] <= 1e-3).all()


def test_the_chosen_mcs_decodes_in_the_link_and_not_3_db_lower():
    assert LinkAdaptation(num_resource_elements=240)([[4.0]])["mcs"].item() == 12
    downlink = xlsim.Downlink(None, xlsim.MRT(), noise_power=1 / 4)
    link = Link(downlink, None, 4, 240, coderate=434 / 1024)  # MCS 12 of table 1
    h = np.repeat([1, 0.5**0.5], 30).reshape(-1, 1, 1)
    bler = xlsim.to_numpy(link.run(h=h)["bler"]).reshape(2, -1).mean(axis=1)
    assert bler[0] < 0.25 and bler[1] > 0.9


def test_slots_divide_the_throughput(adapt):
    throughput = adapt(np.full((2, 3), 10.0), [1, 4])["throughput"]
    assert_allclose(throughput[0], 4 * throughput[1])
    assert throughput.min() > 0


def test_no_signal_no_noise_and_an_invalid_drop():
    out = LinkAdaptation(num_resource_elements=12)([[0, np.inf], [np.nan, np.nan]], [1, 0])
    assert out["mcs"][1].tolist() == [-1, -1] and np.isnan(out["throughput"][1]).all()
    assert (out["bler"][0, 0], out["throughput"][0, 0]) == (1, 0)
    assert out["throughput"][0, 1] > 4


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
