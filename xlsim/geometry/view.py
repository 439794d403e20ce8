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
_FAR = 4
_NODES = 6

_TINY = 1e-200  # keeps an elevation defined straight above an element
_FAR_AWAY = 1e9  # the range of an apparent position, in spacings of the rows
_IN_FRONT = 0.9  # the share of the greatest possible sine that keeps a user off the panel's plane


@dataclasses.dataclass(frozen=True)
class View:
    """An array upright (``axis="elevation"``) or on its side (``"azimuth"``).

    Rows, columns, heights and elevations are those of this view. On its side, a row of the view is
    a column of the array.
    """

    array: URA
    axis: str

    def __post_init__(self) -> None:
        checks.choice("axis", self.axis, ("elevation", "azimuth"))

    @property
    def sideways(self) -> bool:
        return self.axis == "azimuth"

    @property
    def is_dual(self) -> bool:
        """Whether each place has two ports."""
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
        if self.array.elements_per_port > 1:
            return self.upright("the rows of ports", "the columns of ports")
        return self.upright("num_vertical", "num_horizontal")

    def upright(self, vertical: Tensor, horizontal: Tensor) -> tuple[Tensor, Tensor]:
        """Turn a pair of this view into that of the array, or back: on its side, exchange them."""
        return (horizontal, vertical) if self.sideways else (vertical, horizontal)

    def grid(self, h: Tensor) -> Tensor:
        """Channels [B, U, M] as [B, U, rows, polarisations * columns]."""
        num_users = h.shape[1]
        ports = (2,) if self.is_dual else ()
        panel = (self.array.num_rows, self.array.num_columns)
        h = ops.reshape(h, (-1, num_users, *ports, *panel))
        if self.sideways:
            h = ops.swapaxes(h)
        if not self.is_dual:
            return h
        ports_within_rows = ops.swapaxes(h, 2, 3)
        return ops.reshape(ports_within_rows, (-1, num_users, self.num_rows, 2 * self.num_columns))

    def ports(self, columns: Any) -> np.ndarray:
        """The places in a row of the ``grid`` that some columns have, in both polarisations."""
        starts = self.num_columns * np.arange(self.array.num_polarizations)
        return np.add.outer(starts, columns).ravel()

    def column(self, grid: Tensor, index: int) -> Tensor:
        """[B, U, rows]: one column of the ``grid``, in the polarisation that is best for a user."""
        if not self.is_dual:
            return ops.take(grid, index, -1)
        first, second = (ops.take(grid, int(port), -1) for port in self.ports(index))
        first_power = ops.sum(ops.abs2(first), -1, keepdims=True)
        second_power = ops.sum(ops.abs2(second), -1, keepdims=True)
        is_first_stronger = first_power >= second_power
        strong = ops.where(is_first_stronger, first, second)
        weak = ops.where(is_first_stronger, second, first)

        # Both are one wave times a number, so this is their maximum-ratio combination:
        # (strong + w weak) / sqrt(1 + |w|^2),  w = weak^H strong / |strong|^2
        overlap = ops.sum(strong * ops.conj(weak), -1, keepdims=True)
        weight = ops.scale(overlap, ops.ratio(1.0, ops.maximum(first_power, second_power)))
        return ops.scale(strong + weight * weak, ops.rsqrt(1 + ops.abs2(weight)))

    def factors(self, vertical: Tensor, horizontal: Tensor) -> dict[str, Tensor]:
        """The factors of ``KroneckerBeams``, from [B, U, terms, ...] along the ``grid``'s axes.

        In the order of the elements the second polarisation is further rows. So each term becomes
        two, one for each polarisation:

            v (x) [h1, h2]  becomes  [v, 0] (x) h1 + [0, v] (x) h2
        """
        if not self.is_dual:
            vertical, horizontal = self.upright(vertical, horizontal)
            return {"vertical": vertical, "horizontal": horizontal}
        first_half, second_half = np.split(np.arange(2 * self.num_columns), 2)
        first_up, first_across = self.upright(vertical, ops.take(horizontal, first_half, -1))
        second_up, second_across = self.upright(vertical, ops.take(horizontal, second_half, -1))
        zeros = ops.full(ops.shape(first_up), 0, ops.dtype(first_up))
        padded = [ops.concatenate([first_up, zeros], -1), ops.concatenate([zeros, second_up], -1)]
        return {
            "vertical": ops.concatenate(padded, 2),
            "horizontal": ops.concatenate([first_across, second_across], 2),
        }

    def steering(self, sines: Tensor) -> Tensor:
        """[..., rows] complex128: plane waves on a column, from sin(elevation) [..., 1 or rows]."""
        return ops.phasor(sines * ops.convert(self.heights / self.array.wavelength), "float64")

    def row_elevations(self, positions: Tensor) -> Tensor:
        """[B, U, rows]: a user's elevation from each element of a row, averaged over the row."""
        x, y, z = coordinates(self.array.to_local(positions)[:, :, None])
        z, y = self.upright(z, y)

        def mean_over(nodes: np.ndarray, weights: np.ndarray) -> Tensor:
            """The weighted mean of the elevations from some ``nodes`` along each row."""
            node_y, node_z = (
                ops.convert(part.ravel()) for part in np.meshgrid(nodes, self.heights)
            )
            ground = ops.sqrt(x * x + _TINY + (y - node_y) * (y - node_y))
            angles = ops.reshape(ops.slope_angle(z - node_z, ground), (-1, len(nodes)))
            means = ops.matmul(angles, ops.convert(weights[:, None]))
            return ops.reshape(means, (-1, positions.shape[1], self.num_rows))

        def exactly() -> Tensor:
            return mean_over(self.offsets, np.full(self.num_columns, 1 / self.num_columns))

        def by_few_nodes() -> Tensor:
            return mean_over(*_gauss_rule(self.offsets, _NODES))

        if self.num_columns <= _NODES:
            return exactly()
        half_width = self.offsets[-1]
        are_all_far = ops.all(x * x + y * y >= float(_FAR * half_width) ** 2)
        return ops.cond(are_all_far, by_few_nodes, exactly)

    def apparent_positions(self, h: Tensor) -> Tensor:
        """[B, U, 3]: far points in the directions that the central column and row of ``h`` show."""
        grid = self.grid(h)
        horizontal_spacing, vertical_spacing = self.array.port_spacing
        between_rows, between_columns = self.upright(vertical_spacing, horizontal_spacing)
        column = self.column(grid, self.num_columns // 2)
        up = self._sine(column, self.num_rows, between_rows, limit=1.0)

        # The other angle only breaks ties, so a row that cannot be read does no harm.
        row = ops.stop_gradient(ops.take(grid, self.num_rows // 2, -2))
        widest = ops.stop_gradient(_IN_FRONT * ops.root(1 - up * up))
        across = self._sine(row, self.num_columns, between_columns, limit=widest)
        across = ops.keep(across, ops.is_finite(across))

        z, y = self.upright(up, across)
        directions = ops.stack([ops.root(1 - y * y - z * z), y, z], -1)
        return self.array.to_site(_FAR_AWAY * between_rows * directions)

    def _sine(self, lines: Tensor, size: int, spacing: float, limit: Any) -> Tensor:
        """[B, U]: the sine of a wave's angle, from ``lines`` [B, U, ports * size] of elements.

        ``sine = wavelength / (2 pi spacing) arg(sum over n of h[n + 1] conj(h[n]))``, within
        plus and minus ``limit``.
        """
        _, num_users, num_entries = lines.shape
        shape = (-1, num_users, num_entries // size, size)
        lines = ops.reshape(ops.cast(lines, "complex128"), shape)
        step = ops.sum(lines[..., 1:] * ops.conj(lines[..., :-1]), (2, 3))
        turns = ops.atan2(ops.imag(step), ops.real(step)) / (2 * math.pi)
        sine = turns * (self.array.wavelength / spacing)
        return ops.maximum(ops.minimum(sine, limit), -limit)


def _gauss_rule(points: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights whose mean equals that over centred, evenly spaced ``points``.

    It is exact up to degree ``2 size - 1``. By Golub and Welsch's method, the nodes are the
    eigenvalues of the recurrence matrix of the polynomials that are orthogonal on these points
    (Gram's), and the weights are the squared first entries of its eigenvectors.
    """
    degree = np.arange(1, size)
    off_diagonal = degree * np.sqrt((len(points) ** 2 - degree**2) / (4 * (4 * degree**2 - 1)))
    nodes, eigenvectors = eigh_tridiagonal(np.zeros(size), off_diagonal)
    spacing = points[1] - points[0]
    return nodes * spacing, eigenvectors[0] ** 2
