"""An array's elements as an estimator sees them, and grids of waves on them. Plain NumPy.

Lengths are in wavelengths. Coordinates run along the D axes that the array spans: one for a line,
two for a panel or a ring, and three for a cylinder. A cell of a grid is one wave: D direction
cosines and an inverse range.
"""

import dataclasses
import math

import numpy as np

from xlsim.geometry.base import AntennaArray, is_tensor

_LEAST_EXTENT = 1e-4  # wavelengths, rms: an array that is thinner along an axis does not span it
_FRONT_DOWN_LEFT = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


@dataclasses.dataclass(frozen=True, eq=False)
class Aperture:
    """N elements of an array, with Q polarisations.

    Attributes:
        points: [N, D], from the ``centre``.
        ports: [N, Q]: 1 for the polarisation that each element has, and 0 for the others.
        lines: [2, N]: the column and the row of each element.
        num_lines: The columns and the rows of the whole array.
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
        """All elements of an array."""
        if is_tensor(getattr(array, "offsets", None)):
            raise ValueError("a search needs fixed offsets: make its Array from NumPy values")
        places = np.tile(array.places, (array.num_polarizations, 1))
        centre = places.mean(axis=0)
        offsets = (places - centre) / array.wavelength
        basis = _spanned_axes(offsets)
        if not len(basis):
            raise ValueError(f"a search needs elements at several places, got {array}")
        lines = np.array([_line_numbers(offsets[:, 1]), _line_numbers(offsets[:, 2])])
        element_axes = array.element_axes
        if element_axes.ndim == 3:
            element_axes = np.tile(element_axes, (array.num_polarizations, 1, 1))
        return cls(
            array=array,
            points=offsets @ basis.T,
            ports=_ports(array),
            lines=lines,
            num_lines=tuple(int(last) + 1 for last in lines.max(axis=1)),
            element_axes=element_axes,
            centre=centre,
            basis=basis,
            normal=_normal(basis),
        )

    def part(self, indices: np.ndarray) -> "Aperture":
        """Some of the elements."""
        are_alike = self.element_axes.ndim == 2
        return dataclasses.replace(
            self,
            points=self.points[indices],
            ports=self.ports[indices],
            lines=self.lines[:, indices],
            element_axes=self.element_axes if are_alike else self.element_axes[indices],
        )

    @property
    def size(self) -> int:
        """N."""
        return len(self.points)

    @property
    def num_ports(self) -> int:
        """Q."""
        return self.ports.shape[1]

    @property
    def port_masks(self) -> np.ndarray:
        """[Q, N] bool: the elements of each polarisation."""
        return self.ports.T > 0

    @property
    def diameter(self) -> float:
        return 2 * float(np.linalg.norm(self.points, axis=1).max())

    @property
    def wavelength(self) -> float:
        """In metres."""
        return self.array.wavelength

    @property
    def element_area(self) -> float:
        """In square metres."""
        return self.array.element_area


def _spanned_axes(offsets: np.ndarray) -> np.ndarray:
    """[D, 3]: those of x, y and z that the offsets span, or if they lie askew their main axes."""
    variances, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
    main_axes = axes.T[variances > _LEAST_EXTENT**2][::-1]  # the longest first
    is_spanned = offsets.std(axis=0) > _LEAST_EXTENT
    return np.eye(3)[is_spanned] if is_spanned.sum() == len(main_axes) else main_axes


def _normal(basis: np.ndarray) -> np.ndarray:
    """A unit vector at right angles to the basis, to the front if it can be. Zero in 3D."""
    for side in _FRONT_DOWN_LEFT:
        outside = side - side @ basis.T @ basis
        if np.linalg.norm(outside) > 1e-3:
            return outside / np.linalg.norm(outside)
    return np.zeros(3)


def _ports(array: AntennaArray) -> np.ndarray:
    slants = [np.broadcast_to(slant, array.num_places) for slant in array.slants or [0]]
    different, port = np.unique(np.concatenate(slants), return_inverse=True)
    return np.eye(len(different))[port]


def _line_numbers(coordinates: np.ndarray) -> np.ndarray:
    """Number the different values of a coordinate from the lowest: the columns, or the rows."""
    return np.unique(coordinates.round(6), return_inverse=True)[1]


def directions(steps: np.ndarray) -> np.ndarray:
    """[G, D]: direction cosines with these steps, sorted by the first. In 3D they fill a sphere."""
    if len(steps) == 3:
        return _fibonacci_sphere(math.ceil(4 * np.pi / steps.min() ** 2))
    counts = np.ceil(2 / steps - 1e-9).astype(int)
    axes = [(2 * np.arange(count) + 1) / count - 1 for count in counts]
    cosines = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(steps))
    # A cell stays if any of it lies within the unit circle.
    innermost_corners = np.maximum(abs(cosines) - 1 / counts, 0)
    return cosines[np.linalg.norm(innermost_corners, axis=1) < 1]


def _fibonacci_sphere(count: int) -> np.ndarray:
    """[count, 3]: unit vectors that are evenly spread, sorted by their first coordinate."""
    index = np.arange(count)
    height = 1 - (2 * index + 1) / count
    radius = np.sqrt(1 - height**2)
    angle = _GOLDEN_ANGLE * index
    vectors = np.stack([radius * np.cos(angle), radius * np.sin(angle), height], axis=-1)
    return vectors[np.argsort(vectors[:, 0])]


def search_steps(points: np.ndarray, turns: float) -> tuple[np.ndarray, float]:
    """The steps of direction [D] and inverse range that move the phases by so many ``turns``, rms.

    ``points`` are [..., N, D], each set from its own centre.
    """
    # phase in turns = k . p - rho |p|^2 / 2
    extent = points.std(axis=-2).reshape(-1, points.shape[-1]).max(axis=0)
    curvature = np.max(np.std(np.sum(points**2, axis=-1) / 2, axis=-1))
    return turns / np.maximum(extent, turns / 2), turns / max(curvature, 1e-9)


def grid_size(steps: np.ndarray, num_rings: float) -> float:
    """About the length of ``wave_grid``, without making it."""
    if len(steps) == 3:
        num_directions = 4 * np.pi / steps.min() ** 2
    else:
        num_directions = np.prod(np.ceil(2 / steps))
    return float(num_directions * math.ceil(num_rings))


def wave_grid(steps: np.ndarray, inverse_ranges: np.ndarray) -> np.ndarray:
    """[G, D + 1]: each direction at each inverse range."""
    cosines = directions(steps)
    return np.column_stack(
        [np.repeat(cosines, len(inverse_ranges), axis=0), np.tile(inverse_ranges, len(cosines))]
    )


def middles(limit: float, step: float) -> np.ndarray:
    """The middles of equal steps of at most ``step`` from 0 to ``limit``."""
    count = math.ceil(limit / step)
    return (np.arange(count) + 0.5) * limit / count
