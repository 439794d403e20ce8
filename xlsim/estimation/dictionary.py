"""Plane and spherical waves on a grid: the atoms of a pursuit, and the beams of a codebook."""

import numpy as np

from xlsim.estimation import aperture
from xlsim.estimation.aperture import Aperture

MAX_ENTRIES = 200_000_000
_BETA = 1.2  # of Cui and Dai: two rings then have a coherence of about a half


def cells(
    owner: str, whole: Aperture, oversampling: int, is_polar: bool, min_distance: float | None
) -> np.ndarray:
    """[G, D + 1]: the directions of the DFT and, if it is polar, rings of inverse ranges.

    The nearest ring is at ``min_distance`` in metres, by default the array's diameter.
    """
    # The length of a uniform line is that between its ends, and one spacing more.
    counts = np.array([len(np.unique(x.round(6))) for x in whole.points.T])
    lengths = np.ptp(whole.points, axis=0) * counts / (counts - 1)
    steps, ring_step = 1 / (oversampling * lengths), 2 * _BETA**2 / lengths.max() ** 2
    nearest = min_distance / whole.wavelength if min_distance else whole.diameter
    num_rings = int(1 / nearest / ring_step) + 1 if is_polar else 1
    if (entries := aperture.grid_size(steps, num_rings) * whole.ports.size) > MAX_ENTRIES:
        raise ValueError(
            f"the dictionary of {owner} would have {entries:,.0f} entries; the limit is "
            f"{MAX_ENTRIES:,}"
        )
    found = aperture.wave_grid(steps, ring_step * np.arange(num_rings))
    if len(steps) == 1:  # a line looks shorter from the side, so its rings come nearer
        found[:, 1] /= np.maximum(1 - found[:, 0] ** 2, 0.05)
    elif len(steps) == 2:
        found = found[np.sum(found[:, :2] ** 2, axis=1) <= 1 + steps.max()]
    return found
