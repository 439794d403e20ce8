"""Positions as NumPy, pandas, MATLAB, Excel and planning tools save them."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

import xlsim
from tests.study.inputs.test_positions import read_positions
from xlsim.io import array_table, workbook

USERS = np.array([[40.5, -12.5, -8.5], [55.25, 20, 6], [120.75, 3.125, 1.5], [30, 7.5, -2.25]])
TWO = np.stack([USERS, USERS + 1])
FRAME, XYZ = pd.DataFrame(USERS, columns=list("xyz")), {"columns": list("xyz")}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def text(rows, header="", **options):
    return lambda path: np.savetxt(path, rows, header=header, **options)


def sheets(path):
    with pd.ExcelWriter(path) as book:
        FRAME[:2].to_excel(book, sheet_name="old")
        FRAME.to_excel(book, sheet_name="new", startrow=2, startcol=1)


ONE_DROP = {
    "bare.txt": (text(USERS), XYZ),
    "bare.csv": (
        text(USERS[:, [2, 0, 1]] * [100, 1, 1], delimiter=","),
        {"columns": ["z (cm)", "x", "y"]},
    ),
    "renamed.csv": (
        lambda p: FRAME.set_axis(list("abc"), axis=1).to_csv(p),
        {"columns": ["other", *"xyz"]},
    ),
    "matlab.csv": (text(USERS, "x,y,z", delimiter=",", comments="% "), {}),
    "mixed.txt": (text(USERS, "x, y, z"), {}),
    "commas.csv": (lambda p: FRAME.to_csv(p, sep=";", decimal=",", float_format="%.3f"), {}),
    "pandas.txt": (lambda p: FRAME.to_csv(p, sep=" "), {}),
    "printed.txt": (lambda p: p.write_text(FRAME.to_string()), {}),
    "saved twice.csv": (lambda p: FRAME.reset_index(names="Unnamed: 0").to_csv(p), {}),
    "turned.csv": (lambda p: FRAME.T.to_csv(p, header=False), {}),
    "turned pandas.csv": (lambda p: FRAME.T.to_csv(p, sep=";", decimal=","), {}),
    "survey.csv": (text(USERS, "Easting,Northing,Height (m)", delimiter=",", comments=""), {}),
    "book.xlsx": (lambda p: FRAME.to_excel(p, index=False), {}),
    "turned.xlsx": (lambda p: FRAME.T.to_excel(p), {}),
    "sheets.xlsx": (sheets, {"sheet": "new"}),
    "users.npy": (lambda p: np.save(p, USERS), {}),
    "users.npz": (lambda p: np.savez(p, users=USERS.T, station=[0, 0, 9]), {"variable": "users"}),
    "users.mat": (lambda p: scipy.io.savemat(p, {"S": {"pos": USERS.T, "fc": 2e9}}), {}),
}


@pytest.mark.parametrize("name", ONE_DROP)
def test_every_form_gives_the_users(tmp_path, name):
    save, options = ONE_DROP[name]
    save(tmp_path / name)
    assert_allclose(read_positions(tmp_path / name, **options).positions, [USERS])


def blocks(*titles, index=False):
    parts = (pd.DataFrame(x).to_csv(header=False, index=index) for x in TWO)
    return lambda path: path.write_text("".join(a + b for a, b in zip(titles, parts, strict=True)))


TWO_DROPS = {
    "titles.csv": (blocks("x,y,z\n# drop 0\n", "# drop 1\n"), None),
    "titles above.csv": (blocks("Trial 1\nx,y,z\n", "\nTrial 2\nx,y,z\n"), None),
    "appended.csv": (blocks("# x,y,z\n", "# x,y,z\n"), "a repeated header"),
    "concatenated.csv": (blocks(",x,y,z\n", "", index=True), "their row numbers"),
    "nested.csv": (lambda p: pd.concat([FRAME, FRAME + 1], keys=[0, 1]).to_csv(p), "their row"),
    "named.csv": (blocks("user,x,y,z\n", "\n", index=True), "empty lines"),
    "drops.npy": (lambda p: np.save(p, TWO), None),
    "drops.mat": (lambda p: scipy.io.savemat(p, {"p": TWO.T}), None),
}


@pytest.mark.parametrize("name", TWO_DROPS)
def test_drops_without_a_column(tmp_path, name, recwarn):
    save, sign = TWO_DROPS[name]
    save(tmp_path / name)
    assert_allclose(read_positions(tmp_path / name).positions, TWO)
    assert [sign in str(x.message) for x in recwarn] == [True] * bool(sign)


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (blocks("x,y,z\n", "\n"), "read as one drop of 8 users; add a drop column"),
        (blocks("x,y,z\n", "# second\n"), "read as one drop of 8 users"),
        (text([[43, 5.98, -0.2], [59, 0.35, 0.1]], "range azimuth elevation"), "for radians"),
        (text([[43, 0.3, -0.2]], "range azimuth(rad) elevation"), "for radians"),
        (lambda p: p.write_text("user,x,y,z\nBS,0,0,25\nUE0,9,1,2\n"), "line 2: the row 'BS'"),
        (text(USERS + np.array([-60, 200, 25]), "x y z"), "behind the panel"),
        (text(USERS + np.array([5e5, 54e5, 25]), "x y z"), "beyond any cell"),
    ],
)
def test_what_may_be_a_mistake_draws_a_warning(tmp_path, save, message):
    save(tmp_path / "users.csv")
    with pytest.warns(UserWarning, match=message):
        read_positions(tmp_path / "users.csv")


def test_x_and_y_take_the_height_of_the_config(tmp_path):
    FRAME[["x", "y"]].to_csv(flat := tmp_path / "flat.csv")
    np.save(tmp_path / "flat.npy", USERS[:, :2])
    for path in (flat, tmp_path / "flat.npy"):
        assert_allclose(
            read_positions(path, height=1.5).positions, [USERS * [1, 1, 0] + [0, 0, 1.5]]
        )
    FRAME.to_csv(flat)
    with pytest.raises(ValueError, match=r"users\.height has no effect"):
        read_positions(flat, height=1.5)


def test_ranges_and_angles_count_from_the_array(tmp_path):
    (path := tmp_path / "users.csv").write_text("range,azimuth,elevation\n10,0,30\n")
    array = xlsim.URA(position=(5e5, 54e5, 25), orientation=(90, 30, 0))
    assert_allclose(
        read_positions(path, array).positions - array.position, [[[0, 10, 0]]], atol=1e-8
    )


def test_a_height_beside_z_is_ignored(tmp_path):
    FRAME.assign(height=1.5)[["height", *"xyz"]].to_csv(path := tmp_path / "users.csv")
    with pytest.warns(UserWarning, match="ignoring 'height'"):
        assert_allclose(read_positions(path).positions, [USERS])


@pytest.mark.parametrize(
    ("name", "save", "options", "message"),
    [
        ("a.txt", text(USERS), {}, r"give them in order: columns: \[x, y, z\]"),
        ("a.txt", text(np.ones((2, 4))), XYZ, "line 1: .* does not fit columns"),
        ("a.csv", text(USERS, "lat,lon,alt", delimiter=","), {}, "latitude and longitude"),
        ("a.csv", blocks("x,y,z\n# drop 0\n1,2,3\n", "# drop 1\n"), {}, "need the same number"),
        ("a.xlsx", sheets, {}, r"\['old', 'new'\]; name one with the key sheet"),
        ("a.xlsx", text(USERS), {}, "not a workbook"),
        ("a.csv", text(USERS, "x y z"), {"sheet": "new"}, "the key sheet has no effect"),
        ("a.npy", lambda p: np.save(p, np.ones((4, 5))), {}, r"\(4, 5\) is not \[user, xyz\]"),
        (
            "a.npy",
            lambda p: np.save(p, np.where(USERS == 6, np.nan, USERS)),
            {},
            "entry 2: column z",
        ),
        ("a.pkl", FRAME.to_pickle, {}, "a pickle, which is never loaded"),
    ],
)
def test_a_refusal_has_the_true_cause(tmp_path, name, save, options, message):
    save(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read_positions(tmp_path / name, **options)


@pytest.mark.parametrize(
    ("name", "module", "limit"),
    [
        ("book.xlsx", workbook, "MAX_CELLS"),
        ("book.xlsx", workbook, "MAX_BYTES"),
        ("users.npy", array_table, "MAX_NUMBERS"),
    ],
)
def test_the_limits_hold(tmp_path, monkeypatch, name, module, limit):
    ONE_DROP[name][0](path := tmp_path / name)
    monkeypatch.setattr(module, limit, path.stat().st_size if limit == "MAX_BYTES" else 10)
    with pytest.raises(ValueError, match="the limit"):
        read_positions(path)
