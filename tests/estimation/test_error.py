import numpy as np
import pytest

import xlsim
from tests.support import DOUBLE, SMALL, channels, db, drops, values


def test_the_error_has_its_stated_power_for_weak_and_strong_users():
    h = channels(drops(50)[0]) * np.logspace(0, -6, 6)[:, None]
    error = values(xlsim.EstimationError(nmse_db=-13)(h).h) - h
    nmse = np.mean(np.abs(error) ** 2, axis=(0, 2)) / np.mean(np.abs(h) ** 2, axis=(0, 2))
    np.testing.assert_allclose(db(nmse), -13, atol=0.2)


def test_angle_errors_keep_the_range_and_the_channel():
    positions, _ = drops(300)
    h = channels(positions)
    estimate = values(xlsim.EstimationError(angle_error=2.0, **DOUBLE)(h, positions))
    ranges = np.linalg.norm(positions, axis=-1)
    np.testing.assert_array_equal(estimate.h, h)
    np.testing.assert_allclose(np.linalg.norm(estimate.positions, axis=-1), ranges)
    moved = np.arcsin(estimate.positions[..., 2] / ranges) - np.arcsin(positions[..., 2] / ranges)
    assert np.degrees(moved.std()) == pytest.approx(2.0, rel=0.05)
    with pytest.raises(ValueError, match="needs the users' positions"):
        xlsim.EstimationError(angle_error=2.0)(h)


def test_the_precoder_sees_the_estimate_and_the_score_the_truth():
    positions, _ = drops(3)
    h, estimator = channels(positions), xlsim.EstimationError(nmse_db=-10, **DOUBLE)
    channel = xlsim.NearFieldChannel(SMALL, **DOUBLE)
    out = values(xlsim.Downlink(channel, xlsim.ZF(**DOUBLE), estimator=estimator)(positions))
    g = np.linalg.pinv(values(estimator(h, first_drop=0).h))
    received = np.abs(h @ g / np.linalg.norm(g, axis=1, keepdims=True)) ** 2 / 6
    signal = np.einsum("buu->bu", received)
    np.testing.assert_allclose(out["sinr"], signal / (received.sum(axis=2) - signal + 0.01))
