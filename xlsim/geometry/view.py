"""The array as a scheduler or a two-dimensional precoder sees it.

They are written for grouping in elevation. To group in azimuth they look at the array on its
side: columns become rows, and y and z change places. The two polarisations of a panel stand side
by side, so that a row has the entries of both.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from xlsim.core import checks, ops
from xlsim.core.ops import Tensor
from xlsim.geometry.angles import coordinates
from xlsim.geometry.array import URA

# Beyond this many half-widths of the array, a mean over that many nodes is within 1e-10 rad of the
# mean over all columns.
_FAR, _NODES = 4, 6


@dataclasses.dataclass(frozen=True)
class View:
    """An array upright (``axis="elevation"``) or on its side (``"azimuth"``)."""

    array: URA
    axis: str

    def __post_init__(self) -> None:
        checks.choice("axis", self.axis, ("elevation", "azimuth"))

    @property
    def sideways(self) -> bool:
        return self.axis == "azimuth"

    @property
    def is_dual(self) -> bool:
        return self.array.num_polarizations == 2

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
        """Channels [B, U, M] as [B, U, rows, polarisations * columns]."""
        users, panel = h.shape[1], (self.array.num_vertical, self.array.num_horizontal)
        if not self.is_dual:
            h = ops.reshape(h, (-1, users, *panel))
            return ops.swapaxes(h) if self.sideways else h
        h = ops.reshape(h, (-1, users, 2, *panel))
        h = ops.swapaxes(ops.swapaxes(h) if self.sideways else h, 2, 3)
        return ops.reshape(h, (-1, users, self.num_rows, 2 * self.num_columns))

    def ports(self, columns: Any) -> np.ndarray:
        """The places in a row of the ``grid`` that some columns have, in both polarisations."""
        return np.add.outer(self.num_columns * np.arange(1 + self.is_dual), columns).ravel()

    def column(self, grid: Tensor, index: int) -> Tensor:
        """[B, U, rows]: one column of the ``grid``, in the polarisation that is best for a user."""
        if not self.is_dual:
            return ops.take(grid, index, -1)
        first, second = (ops.take(grid, int(port), -1) for port in self.ports(index))
        powers = [ops.sum(ops.abs2(x), -1, keepdims=True) for x in (first, second)]
        strong, weak = (
            ops.where(powers[0] >= powers[1], *pair) for pair in ((first, second), (second, first))
        )
        # Both are one wave times a number. Turn the weaker to the stronger, and add them.
        overlap = ops.sum(strong * ops.conj(weak), -1, keepdims=True)
        weight = ops.scale(overlap, ops.ratio(1.0, ops.maximum(*powers)))
        return ops.scale(strong + weight * weak, ops.rsqrt(1 + ops.abs2(weight)))

    def factors(self, vertical: Tensor, horizontal: Tensor) -> dict[str, Tensor]:
        """The factors of ``KroneckerBeams``, from [B, U, terms, ...] along the ``grid``'s axes.

        In the order of the elements the second polarisation is further rows. So each term becomes
        two, one for each half of a vertical factor.
        """
        if not self.is_dual:
            vertical, horizontal = self.upright(vertical, horizontal)
            return {"vertical": vertical, "horizontal": horizontal}
        halves = np.split(np.arange(2 * self.num_columns), 2)
        pairs = (self.upright(vertical, ops.take(horizontal, half, -1)) for half in halves)
        (up, across), (other_up, other_across) = pairs
        padded = ops.concatenate([up, 0 * up], -1), ops.concatenate([0 * up, other_up], -1)
        return {
            "vertical": ops.concatenate(padded, 2),
            "horizontal": ops.concatenate([across, other_across], 2),
        }

    def steering(self, sines: Tensor) -> Tensor:
        """[..., rows] complex128: plane waves on a column, from sin(elevation) [..., 1 or rows]."""
        return ops.phasor(sines * ops.convert(self.heights / self.array.wavelength), "float64")

    def row_elevations(self, positions: Tensor) -> Tensor:
        """[B, U, rows]: a user's elevation from each element of a row, averaged over the row."""
        x, y, z = coordinates(self.array.to_local(positions)[:, :, None])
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

        def sine(lines: Tensor, size: int, spacing: float, limit: Any) -> Tensor:
            shape = (-1, h.shape[1], lines.shape[-1] // size, size)
            lines = ops.reshape(ops.cast(lines, "complex128"), shape)
            step = ops.sum(lines[..., 1:] * ops.conj(lines[..., :-1]), (2, 3))
            turns = ops.atan2(ops.imag(step), ops.real(step)) / (2 * math.pi)
            return ops.maximum(
                ops.minimum(turns * (self.array.wavelength / spacing), limit), -limit
            )

        grid, central = self.grid(h), self.num_columns // 2
        between_rows, between_columns = self.upright(*self.array.element_spacing[::-1])
        up = sine(self.column(grid, central), self.num_rows, between_rows, 1.0)
        # The other angle only breaks ties, so a row that cannot be read does no harm.
        row = ops.stop_gradient(ops.take(grid, self.num_rows // 2, -2))
        widest = ops.stop_gradient(0.9 * ops.root(1 - up * up))
        across = sine(row, self.num_columns, between_columns, widest)
        across = ops.keep(across, ops.is_finite(across))
        z, y = self.upright(up, across)
        directions = ops.stack([ops.root(1 - y * y - z * z), y, z], -1)
        return self.array.to_site(1e9 * between_rows * directions)


def _gauss_rule(points: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights whose mean equals that over centred, evenly spaced ``points``.

    It is exact up to degree ``2 size - 1``: the Golub-Welsch rule of Gram's discrete polynomials.
    """
    k = np.arange(1, size)
    couplings = k * np.sqrt((len(points) ** 2 - k**2) / (4 * (4 * k**2 - 1)))
    nodes, vectors = eigh_tridiagonal(np.zeros(size), couplings)
    return nodes * (points[1] - points[0]), vectors[0] ** 2
