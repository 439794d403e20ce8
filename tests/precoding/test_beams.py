import numpy as np
import pytest

import xlsim
from tests.support import DOUBLE, PRECODERS, SMALL, channels, drops, rayleigh, values
from xlsim.core import ops


@pytest.mark.parametrize("name", PRECODERS)
def test_every_form_scores_and_applies_like_its_unit_norm_matrix(name):
    positions, _ = drops(2)
    h, other, symbols = ops.convert(channels(positions)), rayleigh(2, 4, 192), rayleigh(2, 6, 5)
    beams = PRECODERS[name](SMALL, **DOUBLE).beams(h, positions, noise_power=0.1)
    g = values(beams.matrix())
    np.testing.assert_allclose(np.linalg.norm(g, axis=1), np.ones((2, 6)))
    np.testing.assert_allclose(values(beams.effective(h)), values(h) @ g, atol=1e-9)
    np.testing.assert_allclose(values(beams.effective(ops.convert(other))), other @ g, atol=1e-9)
    np.testing.assert_allclose(values(beams.apply(ops.convert(symbols))), g @ symbols, atol=1e-9)


@pytest.mark.parametrize("kind", ["MZF", "TZF"])
@pytest.mark.parametrize("axis", ["elevation", "azimuth"])
def test_the_kronecker_factors_make_up_the_matrix(kind, axis):
    positions, _ = drops(1)
    beams = getattr(xlsim, kind)(SMALL, axis=axis, **DOUBLE).beams(channels(positions), positions)
    factors = zip(values(beams.vertical)[0, :, 0], values(beams.horizontal)[0, :, 0], strict=True)
    expected = np.transpose([np.kron(vertical, horizontal) for vertical, horizontal in factors])
    np.testing.assert_allclose(values(beams.matrix())[0], expected, atol=1e-14)
