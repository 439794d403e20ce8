"""Whatever variables a folder holds are loaded, summarised, plotted and exported."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import xlsim
from xlsim.study.results import export, statistics
from xlsim.study.results.store import Store
from xlsim.study.results.summary import summarise

DROPS, USERS = 12, 5


def over_slots(seed=0):
    """One scheme's variables. User 0 is offered no file, and user 1 is in outage in two drops."""
    rng = np.random.default_rng(seed)
    outage = np.zeros((DROPS, USERS), bool)
    outage[:2, 1] = True
    offered = np.broadcast_to(np.arange(USERS) > 0, outage.shape)
    is_served = offered & ~outage
    rate = rng.uniform(1, 3, outage.shape) * is_served
    return {
        "rate": rate,
        "throughput": rate,
        "sum_rate": rate.sum(1),
        "sinr": 2**rate - 1,
        "served": rng.uniform(0.1, 1, outage.shape) * is_served,
        "flagged": np.zeros_like(outage),
        "outage": outage,
        "bler": np.where(is_served, rng.uniform(0, 0.2, outage.shape), np.nan),
        "arrived": 8000.0 * offered,
        "queued": 8000.0 * outage,
        "user_throughput": np.where(offered, 1e6 * rate, np.nan),
        "file_delay": np.where(is_served[..., None], [0.01, 0.03, np.nan], np.nan),
    }


def stored(folder, *chunks, sweep=None):
    """The results of one scheme, whose chunks are given. All points of a sweep share them."""
    points = len(next(iter(sweep.values()))) if sweep else 1
    study = {"schemes": ["a"], "sweep": sweep or {}, "series": [["s"]] * points}
    study |= {"trials": [DROPS * len(chunks)] * points, "users": [USERS] * points}
    record = {"format": 2, "study": study, "blocks": {"0": {"series": ["s"]}}}
    for index, chunk in enumerate(chunks):
        drops = range(index * DROPS, (index + 1) * DROPS)
        Store(folder, record).write("0", drops, {name: x[:, None] for name, x in chunk.items()})
    pd.Series(record).to_json(folder / "run.json")
    return xlsim.load_results(folder)


def test_only_users_with_data_count_in_the_summary_of_slots():
    arrays = over_slots()
    row, rate = summarise(arrays), arrays["rate"][:, 1:]
    is_sent = arrays["served"] > 0
    expected = {
        "median_user_rate": np.median(rate),
        "edge_user_rate": np.quantile(rate, 0.05),
        "jain_index": np.mean(rate.mean(1) ** 2 / (rate**2).mean(1)),
        "mean_throughput": rate.sum(1).mean(),
        "outage_share": 2 / rate.size,
        "queued_share": 2 / rate.size,
        "mean_bler": np.average(arrays["bler"][is_sent], weights=arrays["served"][is_sent]),
        "mean_file_delay": 0.02,
        "mean_user_throughput": 1e6 * rate.mean(),
        "median_user_throughput": 1e6 * np.median(rate),
        "edge_user_throughput": 1e6 * np.quantile(rate, 0.05),
    }
    for name, value in expected.items():
        assert row[name] == pytest.approx(value), name
        assert 0 <= row[f"{name}_low"] <= row[name] <= row[f"{name}_high"], name


def test_no_outage_in_a_sample_does_not_prove_that_there_is_none():
    found = statistics.proportion(np.zeros(10, int), np.full(10, 8))
    assert found == pytest.approx((0, *scipy.stats.binomtest(0, 80).proportion_ci()))


def test_users_who_are_never_served_change_no_estimate_and_no_limit():
    rate = np.random.default_rng(1).normal(5, 0.05, (DROPS, 2))

    def row(num_idle):
        sinr = np.pad(2**rate - 1, [(0, 0), (0, num_idle)])
        arrays = {"sinr": sinr, "served": sinr > 0, "flagged": sinr < 0, "sum_rate": rate.sum(1)}
        return summarise(arrays)

    assert row(50) == pytest.approx(row(0))


def test_an_old_folder_gives_a_user_who_was_not_served_no_mcs(tmp_path):
    is_served = np.broadcast_to(np.arange(USERS) < 2, (DROPS, USERS))
    chunk = {"sinr": 10.0 * is_served, "sum_rate": np.full(DROPS, 6.9)}
    chunk |= {"groups": np.where(is_served, 0, -1), "flagged": np.zeros_like(is_served)}
    chunk |= {"mcs": np.where(is_served, 16, 3), "bler": np.where(is_served, 0.05, 1)}
    results = stored(tmp_path, chunk)
    assert results.summary.mean_bler[0] == pytest.approx(0.05)
    export.export(results, tmp_path, ["csv"])
    idle = pd.read_csv(tmp_path / "users.csv").query("user >= 2")
    assert (idle.mcs == -1).all() and idle[["bler", "sinr_db"]].isna().all(axis=None)


def test_a_variable_that_only_later_chunks_have_is_loaded_and_exported(tmp_path):
    old, new = over_slots(0), over_slots(1)
    del old["outage"]
    new["novel"] = np.arange(DROPS * USERS).reshape(DROPS, USERS)
    results = stored(tmp_path, old, new)
    assert "outage_share" not in results.summary and results.summary.trials[0] == 2 * DROPS
    export.export(results, tmp_path, export.FORMATS)
    users = pd.read_csv(tmp_path / "users.csv")
    mat = scipy.io.loadmat(tmp_path / "results.mat")
    for name in ("outage", "novel"):
        expected = np.concatenate([np.full((DROPS, USERS), np.nan), new[name]])
        assert results.drops[name].dims == ("scheme", "drop", "user")
        assert_array_equal(results.drops[name][0], expected)
        assert_array_equal(mat[name][0], expected)
        assert_array_equal(users[name].astype(float), expected.ravel())
    delays = pd.read_csv(tmp_path / "file_delay.csv")
    assert len(delays) == 2 * np.isfinite(new["file_delay"]).sum()


def test_any_column_is_plotted_and_a_swept_key_may_have_a_variables_name(tmp_path):
    results = stored(tmp_path, over_slots(), sweep={"throughput": ["false", "true"]})
    [line] = results.plot("edge_user_throughput").axes[0].lines
    assert_allclose(line.get_ydata(), results.summary.edge_user_throughput)
    assert results.drops.throughput.dims[0] == "sweep.throughput"
    export.export(results, tmp_path, export.FORMATS)


def test_one_drop_is_selected_by_trial_or_by_drop(tmp_path):
    arrays = over_slots()
    drops, expected = stored(tmp_path, arrays).drops, arrays["sum_rate"][3]
    for found in (
        drops.sum_rate.sel(scheme="a", trial=3),
        drops.sum_rate.sel(scheme="a", drop=3),
        drops["sum_rate"].sel({"scheme": "a"}, drop=True).isel(drop=3),
        drops.sel(drop=3).sum_rate,
        drops.rate.sum("user").sel({"drop": 3}),
        np.abs(drops.sum_rate).sel(trial=3),
    ):
        assert found.item() == pytest.approx(expected)
    assert drops.sum_rate.sel(drop=0).item() == arrays["sum_rate"][0]
    assert drops.sum_rate.attrs["units"] == "bit/s/Hz"
