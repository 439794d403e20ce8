"""Plane and spherical waves on a grid: the atoms of a pursuit, and the beams of a codebook."""

import numpy as np

from xlsim.estimation import aperture
from xlsim.estimation.aperture import Aperture

MAX_ENTRIES = 200_000_000
_BETA = 1.2  # of Cui and Dai: two rings then have a coherence of about a half
_LEAST_SQUARED_SINE = 0.05  # bounds how near the rings come along the axis of a line


def cells(
    owner: str,
    whole: Aperture,
    oversampling: int,
    is_polar: bool,
    min_distance: float | None,
    max_entries: int | None = None,
) -> np.ndarray:
    """[G, D + 1]: the directions of the DFT and, if it is polar, rings of inverse ranges.

    The nearest ring is at ``min_distance`` in metres, by default the array's diameter. ``owner`` is
    the part that an error message names. It refuses more than ``max_entries``, atoms times
    elements, which by default is what memory can hold at once.
    """
    lengths = _side_lengths(whole)
    steps = 1 / (oversampling * lengths)
    ring_step = 2 * _BETA**2 / lengths.max() ** 2
    nearest = min_distance / whole.wavelength if min_distance else whole.diameter
    num_rings = int(1 / nearest / ring_step) + 1 if is_polar else 1
    entries = aperture.grid_size(steps, num_rings) * whole.size * whole.num_ports
    limit = max_entries or MAX_ENTRIES
    if entries > limit:
        cures = ["a larger min_distance"] if num_rings > 1 else []
        cures += ["less oversampling"] if oversampling > 1 else []
        raise ValueError(
            f"the dictionary of {owner} would have {entries:,.0f} entries; the limit is "
            f"{limit:,}. Take {' or '.join(cures) or 'a smaller array'}."
        )
    grid = aperture.wave_grid(steps, ring_step * np.arange(num_rings))
    cosines = grid[:, :-1]
    if len(steps) == 1:  # a line looks shorter from the side, so its rings come nearer
        grid[:, -1] /= np.maximum(1 - cosines[:, 0] ** 2, _LEAST_SQUARED_SINE)
    elif len(steps) == 2:
        grid = grid[np.sum(cosines**2, axis=1) <= 1 + steps.max()]
    return grid


def _side_lengths(whole: Aperture) -> np.ndarray:
    """[D], in wavelengths. That of a uniform line is the distance of its ends, and one spacing."""
    counts = np.array([len(np.unique(coordinates.round(6))) for coordinates in whole.points.T])
    return np.ptp(whole.points, axis=0) * counts / (counts - 1)
