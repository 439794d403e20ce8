"""Tables of elements and of sites."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xlsim

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def write(tmp_path):
    def write(text):
        (path := tmp_path / "a.csv").write_text(text, "utf-8")
        return path

    return write


@pytest.mark.parametrize("labels", [(2, 0, 1), (3, 1, 2), ("E10", "E8", "E9")])
def test_elements_are_in_the_order_of_their_numbers(write, labels):
    path = write("element,y (cm),z (cm),slant\n{},14,0,30\n{},0,0,10\n{},7,0,20\n".format(*labels))
    array = xlsim.Array.from_file(path)
    assert array.places[:, 1].tolist() == [0, 0.07, 0.14]
    assert array.polarization.tolist() == [10, 20, 30]


@pytest.mark.parametrize(
    ("labels", "message", "order"),
    [
        ((2, 2, 1), "line 3: element 2 is listed twice", [2, 0, 1]),
        ((4, 1, 2), "no element 3", [0, 1, 2]),
    ],
)
def test_odd_numbers_of_elements_draw_a_warning(write, labels, message, order):
    path = write("element,y,z\n{},0.14,0\n{},0,0\n{},0.07,0\n".format(*labels))
    with pytest.warns(UserWarning, match=message):
        assert_allclose(xlsim.Array.from_file(path).places[:, 1], 0.07 * np.array(order))


@pytest.mark.parametrize(
    "text",
    [
        "y (lambda),z (lambda)\n0,0\n0.5,1\n",
        "y/λ,z/λ\n0,0\n0.5,1\n",
        "y,z\n0 λ,0 λ\n0.5 λ,1 λ\n",
        "# offsets in wavelengths\ny,z\n0,0\n0.5,1\n",
    ],
)
def test_offsets_in_wavelengths(write, text):
    array = xlsim.Array.from_file(write(text), 28e9)
    assert_allclose(array.places * 28e9 / 299_792_458, [[0, 0, 0], [0, 0.5, 1]])


def test_the_file_and_the_caller_may_name_the_same_unit_but_not_two(write):
    path = write("# in mm\n# wavelength: 150 mm\ny,z\n0,0\n70,0\n")
    assert xlsim.Array.from_file(path, unit="mm").places[1, 1] == pytest.approx(0.07)
    with pytest.raises(ValueError, match="unit is given by"):
        xlsim.Array.from_file(path, unit="cm")
    with pytest.raises(ValueError, match="in wavelengths, or none"):
        xlsim.Array.from_file(write("y (lambda),z (mm)\n0,0\n1,1\n"))


@pytest.mark.parametrize(
    "header", ["bs_x,bs_y,bs_z", "x,y,altitude", "Site X,Site Y,Antenna height"]
)
def test_sites_with_a_tilt_keep_the_bearing_of_the_array(write, header):
    path = write(f"site,{header},tilt\n2,300,0,10,4\n1,0,0,25,6\n")
    arrays = xlsim.Sites.from_file(path).arrays(xlsim.URA(orientation=(30, 12, 5)))
    assert [x.position for x in arrays] == [(0, 0, 25), (300, 0, 10)]
    assert [x.orientation for x in arrays] == [(30, 6, 5), (30, 4, 5)]


def test_bearings_that_look_like_radians_draw_a_warning(write):
    with pytest.warns(UserWarning, match="small enough for radians"):
        xlsim.Sites.from_file(write("x,y,z,bearing\n0,0,25,0.52\n300,0,25,2.6\n"))
