"""Dense patches among the elements read, on which a search for a wave can start. Plain NumPy.

A patch is small, so a coarse grid of waves covers it, and dense, so it has few grating lobes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from xlsim.estimation import aperture as grids
from xlsim.estimation.aperture import Aperture
from xlsim.estimation.reading import spread
from xlsim.estimation.spherical import NEAREST

CELL_TURNS = 0.15  # by which the phases differ between two cells of the search, rms
MARGIN = 1e-3  # wavelengths, so that rounding loses no element at the rim of a radius

_FEWEST_PLACES, _MOST_PLACES = 9, 64  # in a patch
_MOST_PLACES_IF_WIDE = 24  # in a patch that is wider than the nearest users are far
_MOST_PATCHES = 16
_PATCHES_AFFORDED = 4  # a patch shrinks until so many can be searched with the usual cells
_USUAL_CELLS, _MOST_CELLS = 8192, 200_000
_THIN = 0.3  # the ratio of a patch's two extents below which it is nearly a line
_STARTS_IF_FLAT = 4
_MOST_STARTS = 16


class Patches(NamedTuple):
    """A patches of K elements each, and the grid of waves that is tried on all of them.

    Attributes:
        elements: [A, K]: their indices among those read. The first patch is the most central.
        anchors: [A, D]: their centres.
        radius: That of the widest.
        cells: [G, D + 1]: the waves.
        steps: [D]: the distance between neighbouring cells along each direction cosine.
        num_starts: How many cells to follow up: more than one if a patch has grating lobes.
    """

    elements: np.ndarray
    anchors: np.ndarray
    radius: float
    cells: np.ndarray
    steps: np.ndarray
    num_starts: int


class _Candidate:
    """The tightest patches of one ``size``, and what a search on them would need."""

    def __init__(self, points: np.ndarray, size: int) -> None:
        self.size = size
        self.elements = _tightest_patches(points, min(size, len(points)))
        self.anchors = points[self.elements].mean(axis=1)
        self.offsets = points[self.elements] - self.anchors[:, None]
        self.radius = float(np.linalg.norm(self.offsets, axis=-1).max()) + MARGIN
        self.steps, self.range_step = grids.search_steps(self.offsets, CELL_TURNS)
        self.largest_inverse_range = 1 / max(NEAREST, self.radius)
        self.num_cells = grids.grid_size(self.steps, self.largest_inverse_range / self.range_step)

    def is_affordable(self, num_ports: int) -> bool:
        if self.radius > 2 * NEAREST and self.size > _MOST_PLACES_IF_WIDE * num_ports:
            return False
        return self.num_cells * min(len(self.elements), _PATCHES_AFFORDED) <= _USUAL_CELLS


def choose_patches(aperture: Aperture) -> Patches:
    """The largest dense patches whose search is affordable."""
    for num_places in range(_most_dense_places(aperture.points), 0, -1):
        best = _Candidate(aperture.points, num_places * aperture.num_ports)
        if best.is_affordable(aperture.num_ports) or num_places <= _FEWEST_PLACES:
            break
    if best.num_cells > _MOST_CELLS:
        raise ValueError(
            f"the closest {best.size} elements read span {2 * best.radius:.0f} wavelengths, "
            f"so a search needs {best.num_cells:,.0f} cells; the limit is {_MOST_CELLS:,}"
        )
    inverse_ranges = grids.middles(best.largest_inverse_range, best.range_step)
    cells = grids.wave_grid(best.steps, inverse_ranges)
    steps, num_starts = best.steps, _count_lobes(best.offsets[0])
    if _is_nearly_flat(best.offsets[0]):
        steps = np.full_like(steps, steps.min())
        num_starts *= _STARTS_IF_FLAT
    num_patches = max(1, int(_USUAL_CELLS // best.num_cells))
    return Patches(
        elements=best.elements[:num_patches],
        anchors=best.anchors[:num_patches],
        radius=best.radius,
        cells=cells,
        steps=steps,
        num_starts=min(num_starts, _MOST_STARTS),
    )


def _is_nearly_flat(offsets: np.ndarray) -> bool:
    """Whether a patch [K, D] confuses a wave with its mirror image, as on a ring or a cylinder."""
    extents = np.linalg.svd(offsets, compute_uv=False)
    return len(extents) == 3 or (len(extents) == 2 and extents[1] < _THIN * extents[0])


def _most_dense_places(points: np.ndarray) -> int:
    """The most places that lie about as densely as the tightest few."""
    slack = 1.4  # by which a patch may be wider than that density gives
    places = np.unique(points, axis=0)
    sizes = np.arange(1, min(len(places), _MOST_PLACES) + 1)
    if len(sizes) <= _FEWEST_PLACES:
        return len(sizes)
    distances, _ = KDTree(places).query(places, sizes)
    radii = distances.min(axis=0)  # of the tightest patch of each size
    spacing, smallest_radius = radii[1], radii[_FEWEST_PLACES - 1]
    # The radius of a line grows with the number of its places, and that of a sheet with the root.
    is_line = smallest_radius > 3 * spacing
    allowed = slack * smallest_radius * (sizes / _FEWEST_PLACES) ** (1 if is_line else 0.5)
    return int(sizes[radii <= allowed].max())


def _tightest_patches(points: np.ndarray, size: int) -> np.ndarray:
    """[A, size]: sets of neighbours that are about as tight as the tightest, and far apart."""
    slack = 1.3  # by which a patch may be wider than the tightest
    tightness_weight = 10  # against nearness to the array's centre, in choosing the first patch
    tree, nearest = KDTree(points), np.arange(1, size + 1)
    _, neighbours = tree.query(points, nearest)
    centres = points[neighbours].mean(axis=1)
    distances, patches = tree.query(centres, nearest)
    radii = distances[:, -1]
    is_tight = radii <= slack * radii.min() + 1e-9
    centres, patches, radii = centres[is_tight], patches[is_tight], radii[is_tight]

    first = np.argmin(np.linalg.norm(centres, axis=1) + tightness_weight * radii)
    needed_to_cover = math.ceil(len(np.unique(patches)) / size - 0.5)
    return patches[spread(centres, [first], min(_MOST_PATCHES, needed_to_cover, len(patches)))]


def _count_lobes(offsets: np.ndarray) -> int:
    """About how many directions look the same to a patch [K, D]."""
    least_extent = 0.1  # wavelengths, rms, of an axis that counts
    largest_shift = 1.9  # between the direction cosines of two waves
    samples_per_extent = 25
    lobe_level = 0.9  # of the main lobe's amplitude

    _, extents, axes = np.linalg.svd(offsets, full_matrices=False)
    is_wide = extents[:2] > least_extent * math.sqrt(len(offsets))
    in_plane = offsets @ axes[:2][is_wide].T
    if not in_plane.size:
        return 1
    lines = [
        np.linspace(-largest_shift, largest_shift, 2 * math.ceil(samples_per_extent * extent) + 1)
        for extent in in_plane.std(axis=0)
    ]
    shifts = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    array_factor = abs(np.exp(2j * np.pi * shifts @ in_plane.T).mean(axis=-1))
    is_possible = np.linalg.norm(shifts, axis=-1) <= largest_shift
    _, num_lobes = ndimage.label((array_factor > lobe_level) & is_possible)
    return math.ceil((num_lobes + 1) / 2)  # they come in pairs, but for the main one
