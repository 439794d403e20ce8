"""Reading, redrawing and exporting a stored folder whose schemes have awkward names."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
from matplotlib.figure import Figure

import xlsim
from xlsim.study import export, plots, style, tables
from xlsim.study.cli import main

SCHEMES = ["=A1", "a/b", "50%_$x"]


def test_a_stored_folder_still_loads(stored):
    results = xlsim.load_results(str(stored))
    assert (results.schemes, results.sweep) == (SCHEMES, {"users.num_users": [2, 3]})
    assert results.config["users"]["distance"] == 20
    pd.testing.assert_frame_equal(results.summary, tables.read_csv(stored / "summary.csv"))

    drops = results.drops
    assert drops.sinr.dims == ("users.num_users", "scheme", "drop", "user")
    two = drops.sel({"users.num_users": 2, "scheme": "=A1"})
    assert two.sinr.sel(user=2).isnull().all()
    assert two.sinr[0, 0] == pytest.approx(2399.992)
    assert two.positions.sel(xyz="x")[0, 0] == pytest.approx(23.0813309)
    np.testing.assert_allclose(np.log2(1 + drops.sinr).sum("user"), drops.sum_rate, rtol=1e-6)


def test_a_run_of_either_back_end_extends_the_stored_one(stored, eager):
    identity = json.loads((stored / "run.json").read_text())
    identity["identity"]["xlsim"] = xlsim.__version__
    (stored / "run.json").write_text(json.dumps(identity))
    before = xlsim.load_results(stored).drops
    (stored / "chunks" / "0001" / "000000000-000000003.npz").unlink()
    assert main(["run", str(stored / "config.yaml"), "--out", str(stored), "--trials", "5"]) == 0
    after = xlsim.load_results(stored)
    assert after.metadata["runs"][-1]["drops"] == 2 + 5
    np.testing.assert_allclose(after.drops.sinr[:, :, :3], before.sinr, rtol=1e-3)


def test_what_is_not_a_readable_folder_is_explained(stored):
    with pytest.raises(ValueError, match=r"has no run\.json; did you mean .*stored"):
        xlsim.load_results(stored.parent)
    (stored / "run.json").write_text('{"format": 2}')
    with pytest.raises(ValueError, match=r"has format 2 .* reads format 1"):
        xlsim.load_results(stored)


def test_names_stay_text_in_a_spreadsheet_and_come_back(tmp_path):
    names = ["=A1", "+1", "-x", "@a", " =b", "'=c", "NA", "007", 'é,"', "it's"]
    table = pd.DataFrame({"scheme": names, "value": -1.5})
    tables.write_csv(table, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert all(row["scheme"].startswith("'") for row in rows[:6])
    assert {row["value"] for row in rows} == {"-1.5"}
    pd.testing.assert_frame_equal(tables.read_csv(tmp_path / "a.csv"), table)


def test_names_stay_text_in_a_plot(tmp_path):
    names = ["_hidden", r"$\nonsense$", *SCHEMES]
    with style.figure(tmp_path / "a") as axes:
        for name in names:
            axes.plot([0, 1], label=style.plain(name))
        style.legend(axes)
    shown = [text.get_text().strip().replace(r"\$", "$") for text in axes.figure.legends[0].texts]
    assert shown == names


def test_curves_show_the_summary_and_its_limits(stored):
    summary, axes = xlsim.load_results(stored).summary, Figure().subplots()
    plots.curves(axes, summary, "users.num_users", "mean_sum_rate")
    rows = summary[summary.scheme == "a/b"]
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), rows.mean_sum_rate)
    band = set(axes.collections[1].get_paths()[0].vertices[:, 1])
    assert band == {*rows.mean_sum_rate_low, *rows.mean_sum_rate_high}


def test_export(stored):
    assert main(["export", str(stored)]) == 0
    results, out = xlsim.load_results(stored), stored / "export"
    sinr = results.drops.sinr

    mat = scipy.io.loadmat(out / "results.mat", simplify_cells=True)
    np.testing.assert_array_equal(mat["sinr"], sinr)
    assert list(mat["dims"]["sinr"]) == ["users_num_users", "scheme", "drop", "user"]
    assert list(mat["coords"]["scheme"]) == SCHEMES
    np.testing.assert_array_equal(mat["summary"]["mean_sum_rate"], results.summary.mean_sum_rate)

    users = tables.read_csv(out / "users.csv").set_index(list(sinr.dims))
    expected = sinr.to_series().dropna()
    assert len(users) == len(expected)
    np.testing.assert_allclose(users.sinr[expected.index], expected, rtol=1e-6)
    assert len(tables.read_csv(out / "drops.csv")) == 2 * 3 * 3

    curve = pd.read_csv(out / "pgfplots" / "a_b.dat", sep=" ")
    np.testing.assert_allclose(curve.median_sinr_db, results.summary.median_sinr_db[[1, 4]])
    tex = (out / "pgfplots" / "figure.tex").read_text()
    assert r"{x50_x.dat}; \addlegendentry{50\%\_\$x}" in tex


def test_file_names_are_safe_and_distinct():
    names = ["a/b", "A_b", "../a b", "con", "中文", "%"]
    assert export._unique(names, 40) == ["a_b", "A_b_2", "a_b_3", "xcon", "x", "x_2"]


@pytest.mark.parametrize(
    ("sweep", "picture", "table"),
    [
        (None, "cdf.png", "zf-cdf.dat"),
        ({"estimate.nmse_db": [None, -5], "tx_power": [1, 2]}, "mean_sum_rate.pdf", "zf.dat"),
    ],
)
def test_any_sweep_is_drawn_and_exported(write_config, tmp_path, eager, sweep, picture, table):
    out = tmp_path / "out"
    assert main(["run", str(write_config(sweep=sweep, trials=1)), "--out", str(out)]) == 0
    assert main(["export", str(out)]) == 0
    assert (out / picture).stat().st_size > 5000
    assert (
        pd.read_csv(out / "export" / "pgfplots" / table, sep=" ")
        .dtypes.map(pd.api.types.is_numeric_dtype)
        .all()
    )
