import pytest

import xlsim


def test_dbm():
    assert xlsim.dbm_to_watts(30) == pytest.approx(1)
    assert xlsim.dbm_to_watts(-10) == pytest.approx(1e-4)


def test_thermal_noise_is_minus_174_dbm_per_hertz():
    assert xlsim.thermal_noise(1e6, 7) / xlsim.dbm_to_watts(-174 + 60 + 7) == pytest.approx(1, 0.01)
    with pytest.raises(ValueError, match="bandwidth must be a finite number above 0, got 0"):
        xlsim.thermal_noise(0)
