"""The spreads of L sets of N rays, whose ``powers`` [L, N] sum to 1. Angles are in radians."""

import numpy as np


def rms_spread(values: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """[L]: the standard deviation, weighted by power."""
    mean = np.sum(powers * values, axis=1, keepdims=True)
    return np.sqrt(np.sum(powers * (values - mean) ** 2, axis=1))


def phasor_spread(angles: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """[L]: ``sqrt(-2 ln |sum of power exp(j angle)|)``, equation A-1 of TR 38.901."""
    resultant = abs(np.sum(powers * np.exp(1j * angles), axis=1))
    return np.sqrt(2 * np.log(1 / np.minimum(resultant, 1)))


def circular_spread(angles: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """[L]: the least ``rms_spread`` of all ways to cut the circle open, as in TR 25.996.

    A cut behind the n-th of the sorted angles adds a turn to the first n.
    """
    turn = 2 * np.pi
    order = np.argsort(angles % turn)
    angles, powers = (np.take_along_axis(x, order, axis=1) for x in (angles % turn, powers))
    mean = np.sum(powers * angles, axis=1, keepdims=True) + turn * np.cumsum(powers, axis=1)
    mean_square = np.sum(powers * angles**2, axis=1, keepdims=True)
    mean_square = mean_square + np.cumsum(powers * ((angles + turn) ** 2 - angles**2), axis=1)
    return np.sqrt(np.maximum(mean_square - mean**2, 0).min(axis=1))
