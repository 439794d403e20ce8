"""Elementary functions as polynomials, for compilers that do not vectorise the real ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial


def _fit_even(function: Callable[[Any], Any], limit: float, degree: int) -> list[float]:
    """Coefficients, in powers of x^2, of an even function on [-limit, limit]."""
    series = Chebyshev.interpolate(lambda square: function(np.sqrt(square)), degree, [0, limit**2])
    return np.asarray(series.convert(kind=Polynomial).coef, float).tolist()


def _evaluate(coefficients: list[float], x: Any) -> Any:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


_COS = _fit_even(lambda turns: np.cos(2 * np.pi * turns), 0.5, 6)
_SIN = _fit_even(lambda turns: np.sin(2 * np.pi * turns) / turns, 0.5, 6)
_ATAN = _fit_even(lambda x: np.arctan(x) / x, np.tan(np.pi / 8), 9)


def cos_and_sin(turns: Any) -> tuple[Any, Any]:
    """Cosine and sine of ``2 pi turns`` on [-1/2, 1/2], to float32 rounding."""
    square = turns * turns
    return _evaluate(_COS, square), turns * _evaluate(_SIN, square)


def atan(x: Any) -> Any:
    """Arc tangent on [-tan(pi/8), tan(pi/8)], to 1e-14."""
    return x * _evaluate(_ATAN, x * x)
