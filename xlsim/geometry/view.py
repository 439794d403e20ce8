"""The array as a scheduler or a two-dimensional precoder sees it.

They are written for grouping in elevation. To group in azimuth they look at the array on its
side: columns become rows, and y and z change places.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from xlsim.core import checks, ops
from xlsim.core.layer import saveable
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates
from xlsim.geometry.array import URA

# Beyond this many half-widths of the array, a mean over that many nodes is within 1e-10 rad of the
# mean over all columns.
_FAR, _NODES = 4, 6

saveable(URA)


@dataclasses.dataclass(frozen=True)
class View:
    """An array upright (``axis="elevation"``) or on its side (``"azimuth"``)."""

    array: URA
    axis: str

    def __post_init__(self) -> None:
        checks.instance("array", self.array, URA)
        checks.choice("axis", self.axis, ("elevation", "azimuth"))

    @property
    def sideways(self) -> bool:
        return self.axis == "azimuth"

    @property
    def heights(self) -> np.ndarray:
        """The coordinate of each row."""
        return self.array.column_y if self.sideways else self.array.row_z

    @property
    def offsets(self) -> np.ndarray:
        """The coordinate of each column."""
        return self.array.row_z if self.sideways else self.array.column_y

    @property
    def num_rows(self) -> int:
        return len(self.heights)

    @property
    def num_columns(self) -> int:
        return len(self.offsets)

    @property
    def names(self) -> tuple[str, str]:
        """What users call ``num_rows`` and ``num_columns``."""
        return self.upright("num_vertical", "num_horizontal")

    def upright(self, vertical: Tensor, horizontal: Tensor) -> tuple[Tensor, Tensor]:
        """Exchange a pair if the array is on its side."""
        return (horizontal, vertical) if self.sideways else (vertical, horizontal)

    def grid(self, h: Tensor) -> Tensor:
        """Channels [B, U, M] as [B, U, rows, columns]."""
        h = ops.reshape(h, (-1, h.shape[1], self.array.num_vertical, self.array.num_horizontal))
        return ops.swapaxes(h) if self.sideways else h

    def steering(self, sines: Tensor) -> Tensor:
        """[..., rows] complex128: plane waves on a column, from sin(elevation) [..., 1 or rows]."""
        return ops.phasor(sines * ops.convert(self.heights / self.array.wavelength), "float64")

    def row_elevations(self, positions: Tensor) -> Tensor:
        """[B, U, rows]: a user's elevation from each element of a row, averaged over the row."""
        x, y, z = coordinates(positions[:, :, None])
        z, y = self.upright(z, y)

        def mean_over(nodes: np.ndarray, weights: np.ndarray) -> Tensor:
            offsets, heights = (ops.convert(c.ravel()) for c in np.meshgrid(nodes, self.heights))
            ground = ops.sqrt(x * x + 1e-200 + (y - offsets) * (y - offsets))
            angles = ops.reshape(ops.slope_angle(z - heights, ground), (-1, len(nodes)))
            means = ops.matmul(angles, ops.convert(weights[:, None]))
            return ops.reshape(means, (-1, positions.shape[1], self.num_rows))

        every_column = self.offsets, np.full(self.num_columns, 1 / self.num_columns)
        if self.num_columns <= _NODES:
            return mean_over(*every_column)
        return ops.cond(
            ops.all(x * x + y * y >= float(_FAR * self.offsets[-1]) ** 2),
            lambda: mean_over(*_gauss_rule(self.offsets, _NODES)),
            lambda: mean_over(*every_column),
        )

    def apparent_positions(self, h: Tensor) -> Tensor:
        """[B, U, 3]: far points in the directions that the central column and row of ``h`` show.

        The sine of an angle follows from the mean phase step between neighbouring elements.
        """

        def sine(line: Tensor, spacing: float, limit: Any) -> Tensor:
            line = ops.cast(line, "complex128")
            step = ops.sum(line[..., 1:] * ops.conj(line[..., :-1]), -1)
            turns = ops.atan2(ops.imag(step), ops.real(step)) / (2 * math.pi)
            return ops.maximum(
                ops.minimum(turns * (self.array.wavelength / spacing), limit), -limit
            )

        grid, (between_rows, between_columns) = (
            self.grid(h),
            self.upright(*self.array.element_spacing[::-1]),
        )
        up = sine(ops.take(grid, self.num_columns // 2, -1), between_rows, 1.0)
        # The other angle only breaks ties, so a row that cannot be read does no harm.
        row = ops.stop_gradient(ops.take(grid, self.num_rows // 2, -2))
        across = sine(row, between_columns, ops.stop_gradient(0.9 * ops.root(1 - up * up)))
        across = ops.keep(across, ops.is_finite(across))
        z, y = self.upright(up, across)
        return 1e9 * between_rows * ops.stack([ops.root(1 - y * y - z * z), y, z], -1)


def _gauss_rule(points: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights whose mean equals that over centred, evenly spaced ``points``.

    It is exact up to degree ``2 size - 1``: the Golub-Welsch rule of Gram's discrete polynomials.
    """
    k = np.arange(1, size)
    couplings = k * np.sqrt((len(points) ** 2 - k**2) / (4 * (4 * k**2 - 1)))
    nodes, vectors = eigh_tridiagonal(np.zeros(size), couplings)
    return nodes * (points[1] - points[0]), vectors[0] ** 2
