"""Tables with titles, comments, notes, merged cells and formulas: read rightly, or not at all."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xlsim
from tests.study.inputs.test_positions import read_positions

PLACES = np.array([[40, 12.5, 1.5], [55, 20.25, 6], [31, 3.75, 1.5], [62, 7, 2]])
KM, XYZ = PLACES / 1e3, {"columns": list("xyz")}

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:offsets lie around", "ignore:the spacing of offsets"
)


def lines(rows=PLACES, delimiter=",", start="", ends=("",) * 4):
    texts = (delimiter.join(f"{x:g}" for x in row) for row in rows)
    return "".join(f"{start}{text}{end}\n" for text, end in zip(texts, ends, strict=True))


def users(path, **keys):
    return read_positions(path, **keys).positions[0]


def sites(path, **keys):
    return xlsim.Sites.from_file(path, **keys).positions


def elements(path, **keys):
    return xlsim.Array.from_file(path, 2e7, **keys).places


@pytest.fixture
def write(tmp_path):
    def write(content, merge=(), title="Sheet", name="table"):
        if isinstance(content, str):
            (path := tmp_path / f"{name}.csv").write_text(content, "utf-8")
            return path
        book = openpyxl.Workbook()
        book.active.title = title
        for row in content:
            book.active.append(list(row))
        for cells in merge:
            book.active.merge_cells(cells)
        book.save(path := tmp_path / f"{name}.xlsx")
        return path

    return write


MATLAB = "pos =\n\n   1.0e+03 *\n\n" + lines(KM, "    ", "    ")
READ = {
    "title": ("Positions in km\nx,y,z\n" + lines(KM), {}),
    "title with commas": ("Site A, positions, in km\nx,y,z\n" + lines(KM), {}),
    "comment": ("# units: kilometres\nx,y,z\n" + lines(KM), {}),
    "comment below the header": ("x,y,z\n% [cm]\n" + lines(100 * PLACES), {}),
    "comment on the header": ("x y z  # in km\n" + lines(KM, " "), {}),
    "footer": ("x,y,z\n" + lines(KM) + "\nAll values are in km\n", {}),
    "by name": ("x, y in km, z in m\nx,y,z\n" + lines(PLACES / [1e3, 1e3, 1]), {}),
    "heights": ("Positions in km; heights in cm\nx,y,z\n" + lines(KM * [1, 1, 1e5]), {}),
    "merged": ("Position (km),,Height (m)\nx,y,z\n" + lines(PLACES / [1e3, 1e3, 1]), {}),
    "own units win": ("Positions in km\nx (m),y (m),z (m)\n" + lines(), {}),
    "column of units": ("x,y,z,unit\n" + lines(KM, ends=[",km"] * 4), {}),
    "other things": (
        "mm-wave cell of 2 km, 3 km/h, dd/mm/yyyy\nRadius (km),2\nM = 64\nx,y,z\n" + lines(),
        {},
    ),
    "replaced header": ("East (km),North (km),Up (km)\n" + lines(KM), XYZ),
    "replaced names": ("a_km,b_km,c_m\n" + lines(PLACES / [1e3, 1e3, 1]), XYZ),
    "replaced row of units": ("a,b,c\nkm,km,cm\n" + lines(KM * [1, 1, 1e5]), XYZ),
    "MATLAB's scale": (MATLAB, XYZ),
    "scale below a header": ("x y z\n1.0e+03 *\n" + lines(KM, " "), {}),
    "unit in the second cell": ("Unit,km\nx,y,z\n" + lines(KM), {}),
    "two clauses": ("# z is up, positions in km\nx,y,z\n" + lines(KM), {}),
    "code fence": ("```csv\nx,y,z\n" + lines() + "```\n", {}),
    "transposed": ("Positions in km\n" + pd.DataFrame(KM.T, list("xyz")).to_csv(header=False), {}),
    "end comments": ("x,y,z\n" + lines(ends=[" # roof, 2", "", "% a", " // b"]), {}),
    "end comments and spaces": (lines(PLACES, " ", ends=[" # roof 2", "", " % a", ""]), XYZ),
    "note beside": ("x,y,z,,Notes\n" + lines(ends=[",,by Ann", "", ",,,3", ",see map"]), {}),
    "unit beside": ("x,y,z\n" + lines(KM, ends=["", ",,all in km", "", ""]), {}),
    "note below and beside": ([list("xyz"), *PLACES, [None] * 4 + ["by Ann"]], {}),
    "note to the left": (
        [[None, *"xyz"], ["by Ann", *PLACES[0]], *([None, *x] for x in PLACES[1:])],
        {},
    ),
    "R's row names": (
        "x y z\n" + "".join(f'"u{i}" {x} {y} {z}\n' for i, (x, y, z) in enumerate(PLACES)),
        {},
    ),
    "filtered pandas": (pd.DataFrame(PLACES, [3, 7, 8, 20], list("xyz")).to_string(), {}),
}


@pytest.mark.parametrize("read", [users, sites, elements])
@pytest.mark.parametrize("name", READ)
def test_a_table_is_read_with_its_notes(write, name, read):
    content, keys = READ[name]
    if read is elements and name == "heights":
        content = content.replace("heights", "z")
    assert_allclose(read(write(content), **keys), PLACES)


@pytest.mark.parametrize("read", [users, sites, elements])
@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("on a km grid\nx,y,z\n" + lines(), {}, r"line 1: .* unclear .* as in 'x \(m\)'"),
        ("Ft. Worth\nx,y,z\n" + lines(), {}, "line 1: .* unclear"),
        ("a (km),b,c\n" + lines(), XYZ, "line 1: .* unclear"),
        ("in miles\nx,y,z\n" + lines(), {}, "line 1: .* is in miles"),
        ("# in km\n# in cm\nx,y,z\n" + lines(), {}, "line 2: .* is in cm"),
        ("x,y,z\n" + lines(ends=["", " # in km", "", ""]), {}, "line 3: .* unclear"),
        ("x,y,z\n1,2,3\n# in km\n4,5,6\n", {}, "line 3: .* unclear"),
        ("scale factor: 1000\nx,y,z\n" + lines(), {}, "line 1: .* may scale the numbers"),
        ("x,y,z (km)\n" + lines(KM), {}, "line 1: only column z has a unit, km"),
        ("lat,lon,alt\n48.1,11.5,520\n", XYZ, "line 1: latitude and longitude"),
        ("40,,1.5\n55,20,6\n", XYZ, "line 1"),
        ("a,40,,\nb,55,20,6\n", {"columns": ["other", *"xyz"]}, "line 1: .* column y is empty"),
        (",x,y,z\nann,1,2,3\nbob,,,\n", {}, "line 3: .* column x is empty"),
        ("x y z\n1 2 3\nnan nan nan\n", {}, "line 3: column x: 'nan'"),
        ("nan nan nan\n55 20 6\n", XYZ, "line 1: column x: 'nan'"),
        ("x y z\n10 2.5 3 0.5\n20 4.5 5 0.25\n", {}, "line 2: 4 cell.*name every column"),
        ([list("xyz"), [1, 2, 3], ["=A2+5", "=B2", 3]], {}, r"row 3: .*=A2\+5 has no saved value"),
    ],
)
def test_a_table_with_two_readings_is_refused(write, content, keys, message, read):
    with pytest.raises(ValueError, match=rf"table\.\w+, {message}"):
        read(write(content), **keys)


@pytest.mark.parametrize("delimiter", [None, ",", "\t", " "])
def test_an_unnamed_last_column_does_not_shift_the_others(write, delimiter):
    rows = np.c_[PLACES, [1, 1, 2, 2]]
    content = delimiter.join("xyz") + "\n" + lines(rows, delimiter) if delimiter else ["xyz", *rows]
    with pytest.warns(UserWarning, match="ignoring column 4, which has no heading"):
        assert_allclose(users(write(content)), PLACES)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("Campus (km)\nx,y,z\n" + lines(KM), "a", "each length without a unit is in km"),
        ("x y z\n1 20.5 3.5 1\n2 30.5 4.5 1\n", "a", "first column is taken for row numbers"),
        ("x,y,z\n" + lines(), "users_km", "the file's name says km"),
        ("x,y,z\n11.575,48.137,2\n11.578,48.139,2\n", "a", "look like longitude and latitude"),
    ],
)
def test_a_doubtful_unit_draws_a_warning(write, content, name, message):
    for read in (users, sites):
        with pytest.warns(UserWarning, match=message):
            read(write(content, name=name))


def test_a_workbook_gives_units_in_merged_cells_its_name_or_its_formats(write):
    mixed = [["Position (km)"], "xyz", *(PLACES / [1e3, 1e3, 1])]
    assert_allclose(users(write(mixed, merge=["A1:B1"])), PLACES)
    assert_allclose(users(write([["Position (km)"], "xyz", *KM], merge=["A1:C1"])), PLACES)
    assert_allclose(users(path := write(["xyz", *KM], title="Users (km)")), PLACES)
    book = openpyxl.load_workbook(path)
    book.active.title = "Users"
    for row in book.active["A2:C5"]:
        for cell in row:
            cell.number_format = '0.000" km"'
    book.save(path)
    assert_allclose(users(path), PLACES)


def test_a_sheet_of_notes_is_passed_over_unless_it_speaks_of_a_unit(write):
    book = openpyxl.load_workbook(path := write(["xyz", *PLACES]))
    book.create_sheet("Read me", 0)["A1"] = "Measured by Ann in 2024"
    book.save(path)
    assert_allclose(users(path), PLACES)
    book["Read me"]["A2"] = "Positions are in km"
    book.save(path)
    with pytest.raises(ValueError, match=r"sheet 'Read me': .* is in km"):
        users(path)


@pytest.mark.parametrize("has_unit_row", [False, True])
def test_merged_cells_from_pandas(tmp_path, has_unit_row):
    index = pd.MultiIndex.from_product([[1, 2], ["a", "b"]], names=["drop", "user"])
    columns = pd.MultiIndex.from_product([["Position (km)"], list("xyz")])
    frame = (
        pd.DataFrame(KM, index, columns)
        if has_unit_row
        else pd.DataFrame(PLACES, index, list("xyz"))
    )
    frame.to_excel(path := tmp_path / "a.xlsx")
    assert_allclose(read_positions(path).positions, PLACES.reshape(2, 2, 3))


def test_merged_cells_that_were_saved_as_text(write):
    rows = zip(["1,", ",", "2,", ","], lines().splitlines(keepends=True), strict=True)
    path = write("drop,x,y,z\n" + "".join(map("".join, rows)))
    assert_allclose(read_positions(path).positions, PLACES.reshape(2, 2, 3))


def test_each_page_that_matlab_prints_is_a_drop_with_its_own_scale(write):
    path = write(MATLAB.replace("pos", "pos(:,:,1)") + "\npos(:,:,2) =\n\n" + lines(PLACES, " "))
    assert_allclose(read_positions(path, **XYZ).positions, [PLACES, PLACES])


def test_a_hash_in_a_name_is_no_comment(write):
    path = write("x,y,z,group\n1,2,3,car #1\n4,5,6,car #2\n7,8,9,car #1 # late\n")
    assert read_positions(path).groups.tolist() == [[0, 1, 0]]


def test_angles_in_radians_by_a_title(write):
    path = write(f"Angles in radians\nrange,azimuth,elevation\n2,{np.pi / 2},{np.pi / 6}\n")
    assert_allclose(users(path), [[0, 3**0.5, 1]], atol=1e-12)
