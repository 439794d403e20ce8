"""OMP and SOMP, against a plain NumPy pursuit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xlsim
from tests.support import DOUBLE, at, channels, db, drops, rayleigh, values

LINE = xlsim.URA(64, 1, 100e9)
SINES = (2 * np.arange(64) + 1) / 64 - 1


def polar_atoms(rings):
    """[G, M]: the angles of the DFT, at the ranges of Cui and Dai's rings with beta = 1.2."""
    reach, y = (32 * LINE.wavelength) ** 2 / (2 * 1.2**2 * LINE.wavelength), LINE.column_y
    sines, index = (x.reshape(-1, 1) for x in np.meshgrid(SINES, np.arange(rings)))
    r = reach * np.maximum(1 - sines**2, 0.05) / np.maximum(index, 1e-7)
    lead = (y * y - 2 * r * sines * y) / (r + np.sqrt(r * r + y * y - 2 * r * sines * y))
    return np.exp(-2j * np.pi * lead / LINE.wavelength)


def numpy_pursuit(y, atoms, weights, paths):
    """y [K, N] to [K, M]."""
    seen, chosen, rest = atoms @ weights.T, [], y
    for _ in range(paths):
        scores = np.sum(abs(rest @ seen.conj().T) ** 2, 0) / np.sum(abs(seen) ** 2, 1)
        chosen.append(scores.argmax())
        gains = np.linalg.lstsq(seen[chosen].T, y.T)[0].T
        rest = y - gains @ seen[chosen]
    return gains @ atoms[chosen]


@pytest.mark.parametrize("combiner", ["switches", "random"])
@pytest.mark.parametrize(
    ("kind", "rings", "count"), [(xlsim.OMP, 1, 1), (xlsim.SOMP, 4, 1), (xlsim.SOMP, 4, 3)]
)
def test_equals_numpy(kind, rings, count, combiner):
    h = rayleigh(3, 2, 64)
    pilots = xlsim.UplinkPilots(LINE, noise_power=0, elements=32, combiner=combiner, **DOUBLE)
    report = pilots.report(h)
    weights = (
        np.eye(64)[pilots.elements_read] if combiner == "switches" else values(report.combiner)
    )
    estimator = kind(LINE, 5, **DOUBLE, **({"min_distance": 0.3} if rings > 1 else {}))
    found = values(estimator.across_subcarriers(report, 3) if count > 1 else estimator(report).h)
    for first, user in np.ndindex(3 // count, 2):
        part = slice(first, first + count), user
        expected = numpy_pursuit(h[part] @ weights.T, polar_atoms(rings), weights, 5)
        assert_allclose(found[part], expected, atol=1e-5)


def test_the_polar_dictionary_wins_near_a_line_and_not_far_from_it():
    array = xlsim.URA(256, 1, 100e9)
    h = channels(at(*[(r, a, 0) for r in (3, 3000) for a in range(-50, 51, 10)]), array)
    report = xlsim.UplinkPilots(array, elements=64, combiner="random").report(h)
    dft, polar = (
        db(np.mean(abs(values(kind(array, 6, 2)(report).h) - h).reshape(2, -1) ** 2, 1))
        for kind in (xlsim.OMP, xlsim.SOMP)
    )
    assert polar[0] < dft[0] - 6 and abs(polar[1] - dft[1]) < 3


def test_a_wave_on_the_grid_of_a_dual_panel_is_exact_when_compiled():
    array = xlsim.URA(8, 4, polarization="cross")
    h = channels([[[9e4 * (1 - 9 / 64 - 1 / 16) ** 0.5, 27e4 / 8, -9e4 / 4]]], array, user_slant=20)
    pilots, omp = (
        xlsim.UplinkPilots(array, noise_power=0, elements=40, combiner="random"),
        xlsim.OMP(array),
    )
    assert_allclose(values(xlsim.compile(lambda h: omp(pilots.report(h)).h)(h)), h, atol=1e-3)


def test_it_stops_at_the_noise():
    array = xlsim.URA(16, 12)
    h = channels(drops(4, distance=1000.0)[0], array)
    noisy, omp = xlsim.EstimationError(0).report(h), xlsim.OMP(array, 100)
    told, untold = (np.mean(abs(values(omp(x).h) - h) ** 2) for x in (noisy, noisy.h))
    assert told < 0.4 < 0.7 < untold


def test_too_large_a_dictionary_is_refused():
    with pytest.raises(ValueError, match=r"dictionary of SOMP .* the limit is 200,000,000"):
        xlsim.SOMP(xlsim.URA(128, 128))
