import codecs

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xlsim
from xlsim.core.checks import XlsimWarning
from xlsim.geometry.user_table import PositionTable
from xlsim.io import table_file
from xlsim.io.form import TableForm

CLEAN = "user,x,y,z\nZoë,1200.5,-3.25,1.5\nBob,80.125,14,-2.75\n"
POSITIONS = [[[1200.5, -3.25, 1.5], [80.125, 14, -2.75]]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "Shift JIS": CLEAN.replace("Zoë", "太郎").encode("shift_jis"),
    "old Mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n").encode(),
    "decimal commas": GERMAN.encode(),
    "thousands": GERMAN.replace("1200", "1.200").encode(),
    "quoted decimal commas": b'x,y,z\n"1200,5","-3,25","1,5"\n"80,125",14,"-2,75"\n',
    "Excel's separator line": b"sep=;\n" + GERMAN.encode(),
    "title and empty rows": b"Site A: x y z\n\n,,,\n" + CLEAN.replace("\n", "\n,,,\n\n").encode(),
    "case and spaces": CLEAN.upper().replace(",", " , ").encode(),
    "units in the header": b"x (km),Y [cm],z_m\n1.2005,-325,1.5\n0.080125,1400,-2.75\n",
    "a row of units": b"x,y,z\nkm,-,m\n1.2005,-3.25,1.5\n0.080125,14,-2.75\n",
    "units in the cells": b"x,y,z\n1.2005 km,-3.25m,1.5\n80.125,14 m,-2.75\n",
    "other order": b"z,x,y\n1.5,1200.5,-3.25\n-2.75,80.125,14",
    "numpy.savetxt": b"# x y z\n1.2005e+03 -3.25e+00 1.5e+00\n8.0125e+01 1.4e+01 -2.75e+00\n",
    "typeset minus": CLEAN.replace("-", "\u2212").encode(),
    "full-width digits": CLEAN.replace("14", "\uff11\uff14").encode(),
}


def read_positions(path, array=None, height=None, **options):
    return PositionTable(path, TableForm(**options), height).around(array or xlsim.URA())


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "users.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_positions(path, **options)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED)
def test_every_form_of_a_file_gives_the_same_positions(read, form):
    np.testing.assert_array_equal(read(SAVED[form]).positions, POSITIONS)


@pytest.mark.filterwarnings("ignore:all users are over")
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.floats(1e-3, 1e5), *[st.floats(-1e5, 1e5)] * 2), min_size=1, max_size=4),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
)
def test_numbers_are_read_exactly_or_called_ambiguous(tmp_path_factory, rows, marks):
    delimiter, decimal = marks
    lines = [delimiter.join(repr(x).replace(".", decimal) for x in row) for row in rows]
    path = tmp_path_factory.mktemp("users") / "users.csv"
    path.write_text("\n".join([delimiter.join("xyz"), *lines]))
    try:
        positions = read_positions(path).positions
    except ValueError as error:
        assert "ambiguous" in str(error)
        positions = read_positions(path, decimal=decimal).positions
    np.testing.assert_array_equal(positions, [rows])


@pytest.mark.parametrize(
    "content",
    [
        "range,azimuth,elevation\n2,90,30\n",
        f"R (cm),Az (rad),El (°)\n200,{np.pi / 2},30\n".encode("cp1252"),
    ],
)
def test_spherical_columns(read, content):
    np.testing.assert_allclose(read(content).positions, [[[0, 3**0.5, 1]]], atol=1e-12)


def test_rows_are_sorted_into_drops_users_and_groups(read):
    deployment = read(
        "drop,user,group,x,y,z\n10,2,B,4,0,0\n9,1,a,1,0,0\n10,1,b.,3,0,0\n9,2,b,2,0,0\n"
    )
    assert deployment.positions[..., 0].tolist() == [[1, 2], [3, 4]]
    assert deployment.groups.tolist() == [[1, 0], [0, 0]]
    assert deployment.take(np.arange(1, 4), np.array([[0]])).positions[:, 0, 0].tolist() == [
        3,
        1,
        3,
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,z\n1,2,3\n\n4,,6\n", "line 4: the cell in column y is empty"),
        ("x,y,z\n1,2\n", r"line 2: 2 cell\(s\), but the header has 3"),
        ("x,y,z\n1,5,2,5,3,5\n", "line 2: .* decimal commas"),
        ("x,y,z\n1,NaN,3\n", "line 2: column y: 'NaN' is not a number"),
        ("x,y,z\n1,2,3\n#N/A,2,3\n", "line 3: column x: '#N/A' is not a number"),
        ("x,y,z\n-,-,-\n1,2,3\n", "line 2: column x: '-' is not a number"),
        ("x,y,z\n1e999,2,3\n", "line 2: column x: .* not a finite number"),
        ("x;y;z\n1.234;2;3\n", "line 2: column x: '1.234' is ambiguous"),
        ("x;y;z\n1,5;2.5;3\n", "line 2: column y: '2.5'"),
        ("x,y,z,X\n1,2,3,4\n", "line 1: duplicate column x"),
        ("x (s),y,z\n1,2,3\n", "line 1: column 'x .s.': 's' is not a unit of length"),
        ("x (m),y,z\n1 km,2,3\n", "line 2: .* not in the column's unit"),
        ("x,y\n1,2\n", "no column z; .* users.height"),
        ("1,2,3\n", "no header"),
        ("x,y,z\n", "no rows"),
        ("x,y,z\n0,0,0\n", "line 2: a user cannot be at the centre"),
        ("user,x,y,z\na,1,2,3\nA,4,5,6\n", "line 3: duplicate user 'A', first given on line 2"),
        ("user,x,y,z\na,1,2,3\nTotal,1,2,3\n", "line 3: .* summary row"),
        ("drop,x,y,z\n1,1,2,3\n1,1,2,4\n2,1,2,3\n", "line 4: drop '2' has 1 users"),
        ("range,azimuth,elevation\n5,0,120\n", "line 2: elevation must be within ±90"),
        ("x,y,z,range,azimuth,elevation\n9,0,0,5,10,0\n", "line 2: .* different places"),
        ('user,x,y,z\n"a,1,2,3\nb,4,5,6\n', "line 2: a quote is not closed"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_wrong_file_is_refused_with_its_name_line_and_cause(read, content, message):
    with pytest.raises(ValueError, match=f"users.csv.*{message}"):
        read(content)


def test_the_config_settles_an_ambiguous_mark(read):
    assert read("x;y;z\n1.234;2;3\n", decimal=",").positions[0, 0, 0] == 1234
    assert read("x;y;z\n1.234;2;3\n", decimal=".").positions[0, 0, 0] == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,z,grop\n1,2,3,1\n", "ignoring 'grop'"),
        ("range,azimuth,elevation\n5,0.5,0.1\n", "small enough for radians"),
        ("drop,user,x,y,z\n1,a,1,0,0\n1,b,2,0,0\n2,a,1,0,0\n2,bb,2,0,0\n", "not in every drop"),
    ],
)
def test_a_doubtful_file_gives_a_warning(read, content, message):
    with pytest.warns(XlsimWarning, match=message):
        read(content)


def test_a_file_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(table_file, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="has 12 bytes; the limit is 10 bytes"):
        read("x,y,z\n1,2,3\n")
