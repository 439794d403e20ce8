import numpy as np
import pytest

import xlsim
from tests import witness
from tests.support import channels, drops, values


@pytest.mark.parametrize("shape", [(5, 3), (1, 4), (4, 1), (1, 1)])
def test_elements_are_centred_with_the_horizontal_index_fastest(shape):
    array = xlsim.URA(*shape, 3e9)
    np.testing.assert_allclose(array.positions, witness.elements(array).reshape(-1, 3), atol=1e-15)


@pytest.mark.filterwarnings("ignore:spacing is")
def test_spacing_and_fraunhofer_distance():
    array = xlsim.URA(4, 5, 299792458 / 0.5, spacing=(1.0, 1.0))
    assert array.fraunhofer_distance == pytest.approx(2 * 5**2 / 0.5)
    assert xlsim.URA(2, 2, 1e9, spacing=[0.2, 0.6]).positions[-1] == pytest.approx([0, 0.1, 0.3])


def test_order_matches_sionnas_panel():
    tr38901 = pytest.importorskip("sionna.phy.channel.tr38901")
    array = xlsim.URA(5, 3, 2e9)
    panel = tr38901.PanelArray(3, 5, "single", "V", "omni", 2e9)
    np.testing.assert_allclose(
        array.to_sionna(array.positions, 0), values(panel.ant_pos), atol=1e-6
    )
    np.testing.assert_allclose(
        values(array.from_sionna(panel.ant_pos, 0)), array.positions, atol=1e-6
    )


def test_order_conversion_round_trips_and_checks_the_size():
    array = xlsim.URA(5, 3, 2e9)
    h = channels(drops(2)[0], array)
    np.testing.assert_array_equal(array.from_sionna(array.to_sionna(h)), h)
    with pytest.raises(ValueError, match=r"15 elements, got shape \[2, 6, 15\]"):
        array.to_sionna(h, axis=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_horizontal": 0}, "num_horizontal must be an integer of at least 1, got 0"),
        ({"num_vertical": 2.5}, "num_vertical .* got 2.5"),
        ({"carrier_frequency": float("nan")}, "carrier_frequency .* above 0, got nan"),
        ({"carrier_frequency": "2e9"}, "carrier_frequency .* got '2e9'"),
        ({"spacing": (0.1, -1)}, "spacing .* above 0, got -1"),
        ({"spacing": (1, 2, 3)}, r"spacing .* got \(1, 2, 3\)"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        xlsim.URA(**settings)
