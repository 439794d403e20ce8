"""An array's elements as an estimator sees them, and grids of waves on them. Plain NumPy.

Lengths are in wavelengths. Coordinates run along the D axes that the array spans: one for a line,
two for a panel or a ring, and three for a cylinder.
"""

import dataclasses
import math

import numpy as np

from xlsim.geometry.base import AntennaArray, is_tensor


@dataclasses.dataclass(frozen=True, eq=False)
class Aperture:
    """N elements of an array.

    Attributes:
        points: [N, D], from the ``centre``.
        ports: [N, Q]: 1 for the polarisation that each element has.
        lines: [2, N]: the column and the row of each, of ``num_lines``.
        element_axes: [3, 3] or [N, 3, 3], as the array has them.
        centre: [3] in the array's frame, in metres.
        basis: [D, 3]: the axes in the array's frame.
        normal: [3]: the side taken for a source, where the array cannot tell it from its image.
    """

    array: AntennaArray
    points: np.ndarray
    ports: np.ndarray
    lines: np.ndarray
    num_lines: tuple[int, ...]
    element_axes: np.ndarray
    centre: np.ndarray
    basis: np.ndarray
    normal: np.ndarray

    @classmethod
    def of(cls, array: AntennaArray) -> "Aperture":
        if is_tensor(getattr(array, "offsets", None)):
            raise ValueError("a search needs fixed offsets: make its Array from NumPy values")
        places = np.tile(array.places, (array.num_polarizations, 1))
        centre = places.mean(axis=0)
        offsets = (places - centre) / array.wavelength
        squares, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
        spanned, is_used = axes.T[squares > 1e-8][::-1], offsets.std(axis=0) > 1e-4
        if not len(spanned):
            raise ValueError(f"a search needs elements at several places, got {array}")
        basis = np.eye(3)[is_used] if is_used.sum() == len(spanned) else spanned
        sides = (x - x @ basis.T @ basis for x in np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]]))
        normal = next((x / np.linalg.norm(x) for x in sides if x @ x > 1e-6), np.zeros(3))

        slants = [np.broadcast_to(x, array.num_places) for x in array.slants or [0]]
        _, port = np.unique(np.concatenate(slants), return_inverse=True)
        lines = np.array([np.unique(x.round(6), return_inverse=True)[1] for x in offsets.T[1:]])
        if (frames := array.element_axes).ndim == 3:
            frames = np.tile(frames, (array.num_polarizations, 1, 1))
        ports, counts = np.eye(port.max() + 1)[port], tuple(int(x) + 1 for x in lines.max(axis=1))
        return cls(array, offsets @ basis.T, ports, lines, counts, frames, centre, basis, normal)

    def part(self, indices: np.ndarray) -> "Aperture":
        """Some of the elements."""
        frames = self.element_axes if self.element_axes.ndim == 2 else self.element_axes[indices]
        own = {"points": self.points[indices], "ports": self.ports[indices]}
        return dataclasses.replace(self, lines=self.lines[:, indices], element_axes=frames, **own)

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def diameter(self) -> float:
        return 2 * float(np.linalg.norm(self.points, axis=1).max())

    @property
    def wavelength(self) -> float:
        return self.array.wavelength

    @property
    def element_area(self) -> float:
        return self.array.element_area


def directions(steps: np.ndarray) -> np.ndarray:
    """[G, D]: direction cosines with these steps, sorted by the first. In 3D they fill a sphere."""
    if len(steps) == 3:
        index = np.arange(math.ceil(4 * np.pi / steps.min() ** 2))
        height, turn = 1 - (2 * index + 1) / len(index), np.pi * (3 - 5**0.5) * index
        ring = np.sqrt(1 - height**2)
        found = np.stack([ring * np.cos(turn), ring * np.sin(turn), height], axis=-1)
        return found[np.argsort(found[:, 0])]
    counts = np.ceil(2 / steps - 1e-9).astype(int)
    axes = [(2 * np.arange(count) + 1) / count - 1 for count in counts]
    found = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(steps))
    return found[np.linalg.norm(np.maximum(abs(found) - 1 / counts, 0), axis=1) < 1]


def search_steps(points: np.ndarray, turns: float) -> tuple[np.ndarray, float]:
    """The steps of direction [D] and inverse range that move the phases by so many ``turns``, rms.

    ``points`` are [..., N, D], each set from its own centre.
    """
    extent = points.std(axis=-2).reshape(-1, points.shape[-1]).max(axis=0)
    bend = np.max(np.std(np.sum(points**2, axis=-1) / 2, axis=-1))
    return turns / np.maximum(extent, turns / 2), turns / max(bend, 1e-9)


def grid_size(steps: np.ndarray, rings: float) -> float:
    """About the length of ``wave_grid``, without making it."""
    cells = 4 * np.pi / steps.min() ** 2 if len(steps) == 3 else np.prod(np.ceil(2 / steps))
    return float(cells * math.ceil(rings))


def wave_grid(steps: np.ndarray, inverse_ranges: np.ndarray) -> np.ndarray:
    """[G, D + 1]: each direction at each inverse range."""
    cosines = directions(steps)
    ranges = np.tile(inverse_ranges, len(cosines))
    return np.column_stack([np.repeat(cosines, len(inverse_ranges), axis=0), ranges])


def middles(limit: float, step: float) -> np.ndarray:
    """The middles of equal steps of at most ``step`` from 0 to ``limit``."""
    count = math.ceil(limit / step)
    return (np.arange(count) + 0.5) * limit / count
