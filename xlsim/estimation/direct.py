"""Find each user's strongest wave: search on a patch, then refine while the aperture grows."""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation import aperture, spherical
from xlsim.estimation.aperture import Aperture
from xlsim.estimation.reading import spread
from xlsim.estimation.spherical import NEAREST, Waves

_TURNS = 0.15  # between two cells of the search, rms
_GROWTH = 1.35  # of the radius in a step; at 1.7 a few users in a hundred are lost at 3 dB
_FAN = np.arange(-12, 13)
_LAST_STEPS = 2
_SMALLEST_PATCH, _LARGEST_PATCH = 9, 64  # places
_MOST_PATCHES = _MOST_STARTS = 16
_USUAL_CELLS, _MOST_CELLS = 8192, 200_000


class DirectSearch:
    """The plan for some elements, which is made once, and its use.

    Attributes:
        patches: [A, K]: the elements of each dense patch. A user takes the one that it lights best.
        anchors: [A, D]: their centres.
        cells: [G, D + 1]: the waves that are tried on each.
        starts: How many of them are followed up: more than one if a patch has grating lobes.
        radii: Of the aperture in each step.
        has_gaps: Whether it grows in leaps, as from one module to the next.
    """

    def __init__(self, seen: Aperture) -> None:
        self.seen, ports = seen, seen.ports.shape[1]
        for size in range(_dense_size(seen.points) * ports, 0, -ports):
            self.patches, self.anchors = _dense_patches(seen.points, min(size, seen.size))
            offsets = seen.points[self.patches] - self.anchors[:, None]
            self.radius = float(np.linalg.norm(offsets, axis=-1).max()) + 1e-3
            self.steps, range_step = aperture.search_steps(offsets, _TURNS)
            limit = 1 / max(NEAREST, self.radius)
            count = aperture.grid_size(self.steps, limit / range_step)
            is_small = count * min(len(self.patches), 4) <= _USUAL_CELLS
            is_small &= self.radius <= 2 * NEAREST or size <= 24 * ports
            if is_small or size <= _SMALLEST_PATCH * ports:
                break
        if count > _MOST_CELLS:
            raise ValueError(
                f"the closest {size} elements read span {2 * self.radius:.0f} wavelengths, "
                f"so a search needs {count:,.0f} cells; the limit is {_MOST_CELLS:,}"
            )
        kept = max(1, int(_USUAL_CELLS // count))
        self.patches, self.anchors = self.patches[:kept], self.anchors[:kept]
        self.cells = aperture.wave_grid(self.steps, aperture.middles(limit, range_step))
        # A patch on a ring or a cylinder is nearly flat, and confuses a wave with its mirror image.
        extents = np.linalg.svd(offsets[0], compute_uv=False)
        is_flat = len(extents) == 3 or (len(extents) == 2 and extents[1] < 0.3 * extents[0])
        self.starts = min(_count_lobes(offsets[0]) * (4 if is_flat else 1), _MOST_STARTS)
        self.steps = np.full_like(self.steps, self.steps.min()) if is_flat else self.steps
        reach = max(np.linalg.norm(seen.points - x, axis=1).max() for x in self.anchors) + 1e-3
        stages = max(0, math.ceil(math.log(reach / self.radius) / math.log(_GROWTH)))
        self.radii = [*np.geomspace(self.radius, reach, stages + 1), *[reach] * _LAST_STEPS]
        gaps = np.sort(np.linalg.norm(seen.points - self.anchors[0], axis=1))
        self.has_gaps = bool((gaps[1:] > 1.5 * np.maximum(gaps[:-1], self.radius)).any())

    def __call__(self, y: Tensor) -> Waves:
        """The waves of measurements [B, U, N]."""
        users, dtype = y.shape[1], ops.real_dtype(y)
        state, anchor = self._search(y)
        y = ops.concatenate([y] * self.starts, 1) if self.starts > 1 else y
        radii = ops.convert(np.array(self.radii), dtype)

        def grow(step: Tensor, state: Tensor) -> tuple[Tensor]:
            window = self._window(waves := Waves(state, anchor), ops.take(radii, step, 0))
            waves = self._refocused(waves, y, window) if self.has_gaps else waves
            return (spherical.improved(waves, y, window, self.seen).state,)

        waves = Waves(ops.repeat(len(self.radii), grow, (state,))[0], anchor)
        if self.starts == 1:
            return waves
        matched = spherical.unwound(y, spherical.front(waves, self.seen.points).delta)
        scores = ops.sum(ops.abs2(spherical.port_sums(matched, self.seen)), -1)
        # Where two starts fit alike, as for a far user, rounding must not decide.
        scores = ops.reshape(scores, (-1, self.starts, users))
        scores *= ops.convert(1 - 1e-5 * np.arange(self.starts)[:, None], dtype)
        best = ops.argmin(-scores, 1) * users + ops.arange(users)
        anchor = ops.take_per_drop(anchor, best) if len(self.anchors) > 1 else anchor
        return Waves(ops.take_per_drop(waves.state, best), anchor)

    def _window(self, waves: Waves, radius: Tensor) -> Tensor:
        """[B or 1, W or 1, N]: 1 within a radius of the anchor."""
        square = sum(p * p for p in spherical.front(waves, self.seen.points).offsets)
        return ops.cast(square <= radius * radius, ops.dtype(square))

    def _refocused(self, waves: Waves, y: Tensor, window: Tensor) -> Waves:
        """The best of a fan of ranges. Across a gap, a step could slip by a whole turn."""
        delta, stretch, offsets = spherical.front(waves, self.seen.points)
        slope = window * (sum(p * p for p in offsets) - delta * delta) / (2 * stretch)
        step = _TURNS * ops.ratio(1.0, ops.max(slope, -1, keepdims=True))
        shifts = step * ops.convert(_FAN, ops.dtype(step))
        z = ops.scale(spherical.unwound(y, delta), window)[:, :, None]
        z = spherical.unwound(z, shifts[..., None] * slope[:, :, None])
        best = ops.argmin(-ops.sum(ops.abs2(spherical.port_sums(z, self.seen)), -1), -1)
        shift = step * ops.cast(best + int(_FAN[0]), ops.dtype(step))[..., None]
        state = ops.concatenate([waves.state[..., :-1], waves.state[..., -1:] + shift], -1)
        return Waves(state, waves.anchor)

    def _search(self, y: Tensor) -> Waves:
        """[B, starts U, ...]: the best cells."""
        users, dtype, count = y.shape[1], ops.real_dtype(y), len(self.cells)
        cells, anchors = ops.convert(self.cells, dtype), ops.convert(self.anchors, dtype)
        (tried,), powers = ops.materialise(cells[None]), []
        for index, (patch, anchor) in enumerate(zip(self.patches, self.anchors, strict=True)):
            atoms = spherical.response(spherical.centred(tried), self.seen.points[patch] - anchor)[
                0
            ]
            power: Tensor = 0
            for own in (x for x in self.seen.ports[patch].T > 0 if x.any()):
                rows = ops.reshape(ops.take(y, patch[own], -1), (-1, int(own.sum())))
                power += ops.matched_power(rows, ops.as_real(ops.take(atoms, own.nonzero()[0], -1)))
            powers.append(power if index == 0 else 0.7 * power)  # the first is the most central
        power, found = ops.concatenate(powers, -1), []
        scaled = ops.convert(np.tile(self.cells[:, :-1] / self.steps, (len(powers), 1)), dtype)
        for _ in range(self.starts):
            found.append(ops.argmin(-power, -1))
            gaps = scaled - ops.take(scaled, found[-1], 0)[:, None]
            power = ops.keep(power, ops.sum(gaps * gaps, -1) > 6) if self.starts > 1 else power
        best = ops.concatenate([ops.reshape(x, (-1, users)) for x in found], 1)
        anchor = ops.take(anchors, best // count, 0) if len(powers) > 1 else anchors[None]
        return Waves(ops.take(cells, best % count, 0), anchor)


def _dense_size(points: np.ndarray) -> int:
    """The most places that lie about as densely as the tightest few, in a chain or in a sheet."""
    points = np.unique(points, axis=0)
    sizes = np.arange(1, min(len(points), _LARGEST_PATCH) + 1)
    radii = KDTree(points).query(points, sizes)[0].min(axis=0)
    if len(sizes) <= _SMALLEST_PATCH:
        return len(sizes)
    radius = radii[_SMALLEST_PATCH - 1]
    allowed = 1.4 * radius * (sizes / _SMALLEST_PATCH) ** (1 if radius > 3 * radii[1] else 0.5)
    return int(sizes[radii <= allowed].max())


def _dense_patches(points: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The sets of ``size`` neighbours about as tight as the tightest, and their centres."""
    tree, neighbours = KDTree(points), np.arange(1, size + 1)
    centres = points[tree.query(points, neighbours)[1]].mean(axis=1)
    gaps, patches = tree.query(centres, neighbours)
    tight = np.flatnonzero(gaps[:, -1] <= 1.3 * gaps[:, -1].min() + 1e-9)
    first = np.argmin(np.linalg.norm(centres[tight], axis=1) + 10 * gaps[tight, -1])
    count = min(_MOST_PATCHES, math.ceil(len(np.unique(patches[tight])) / size - 0.5))
    patches = patches[tight[spread(centres[tight], [first], min(count, len(tight)))]]
    return patches, points[patches].mean(axis=1)


def _count_lobes(offsets: np.ndarray) -> int:
    """About how many directions look the same to a patch [K, D]."""
    _, sizes, axes = np.linalg.svd(offsets, full_matrices=False)
    flat = offsets @ axes[:2][sizes[:2] > 0.1 * math.sqrt(len(offsets))].T
    if not flat.size:
        return 1
    lines = [np.linspace(-1.9, 1.9, 2 * math.ceil(25 * x) + 1) for x in flat.std(axis=0)]
    shifts = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    pattern = abs(np.exp(2j * np.pi * shifts @ flat.T).mean(axis=-1))
    lobes = ndimage.label((pattern > 0.9) & (np.linalg.norm(shifts, axis=-1) <= 1.9))[1]
    return math.ceil((lobes + 1) / 2)
