"""Separable zero-forcing."""

import math
from typing import Annotated, Any

import numpy as np

from xlsim.channel import waves
from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.settings import AtMost, Count, Integer, Regularization, WordOr
from xlsim.core.traits import Traits
from xlsim.geometry.array import URA, require_rectangle
from xlsim.geometry.view import View
from xlsim.precoding.base import Precoder
from xlsim.precoding.beams import Beams, KroneckerBeams, separable_gram, unit_beams
from xlsim.precoding.context import Context, require_readable
from xlsim.precoding.interpolation import chebyshev_rows, lagrange_weights, misfits
from xlsim.precoding.span import regularised_inverse

MOST_AUTO_RANK = 8
_FADED = 1e-4  # below this share of its row's mean power, an entry of the column is no reference
_LEAK = 0.1  # "auto" lets the model's error leak this share of the noise power
_FLAG_ABOVE = 1e-3  # the share of a user's power that the highest rank may miss
_USUAL_SINR = 1e4  # what "auto" plans for where it does not know the noise


class SZF(Precoder):
    """Zero-forcing of all users at once, from the central column ``v`` and a few rows ``n_r``.

    It models a channel as ``H[n, m] = v[n] sum_r L_r(n) H[n_r, m] / v[n_r]``, with the Lagrange
    polynomials ``L_r`` of Chebyshev nodes. The Gram matrix of that model is a sum of element-wise
    products of small vertical and horizontal ones, so nothing of size M is formed. A user whose
    ``v[n_r]`` has faded is flagged.

    Args:
        array: The base station's array.
        rank: The number of rows read, or "auto": for each drop, the least up to 8 that predicts
            the outer columns of each tile, which are then read too. A user whose columns no rank
            predicts is flagged.
        regularization: As for ``RZF``: added to the Gram matrix, and None for the MMSE value.
        tiles: The number of side-by-side tiles, each modelled about its own central column.
    """

    traits = Traits(rows_independent=True, pose_independent=True)

    def __init__(
        self,
        array: URA,
        rank: Annotated[int | str, WordOr("auto", Integer()), AtMost("array.num_vertical")] = 1,
        regularization: Regularization = 0.0,
        tiles: Annotated[Count, AtMost("array.num_horizontal")] = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.view = View(require_rectangle(type(self).__name__, array), "elevation")
        self.array, self.rank, self.tiles = array, rank, tiles
        self.regularization: Any = None if regularization == "mmse" else regularization

    def ranks(
        self, positions: Any = None, *, h: Any = None, noise_power: Any = None, tx_power: Any = None
    ) -> Tensor:
        """[B]: the rank that "auto" takes for ``h``, or for line of sight to ``positions``."""
        if h is None:
            front = waves.spherical(
                self.array, self.array.to_local(tensors.as_positions(positions))
            )
            h = front.phasor(self.array.wavelength, "float64")
            h = front.flatten(h, self.array)
        h = tensors.as_channel(h, self.complex_dtype, self.array.num_elements)
        context = Context.check("SZF", h, None, None, noise_power, tx_power)
        return self._choose(self.view.grid(h), context)[0]

    def capacity(self, num_elements: int) -> float:
        return num_elements if self.regularization == 0 else math.inf

    def _tiles(self) -> list[np.ndarray]:
        return np.array_split(np.arange(self.array.num_horizontal), self.tiles)

    def _choose(self, grid: Tensor, context: Context) -> tuple[Tensor, Tensor, Tensor]:
        """Each drop's rank [B], the users [B, U] that no rank fits, and the valid drops [B]."""
        most, tiles = min(MOST_AUTO_RANK, self.array.num_vertical), self._tiles()
        edges = [self.view.ports([tile[0], tile[-1]]) for tile in tiles]
        centres = [self.view.column(grid, _middle(tile)) for tile in tiles]
        outer = ops.swapaxes(ops.take(grid, np.concatenate(edges), -1))
        central = ops.take(ops.stack(centres, 2), np.arange(len(tiles)).repeat(len(edges[0])), 2)
        outer, central = (ops.stop_gradient(ops.cast(x, "complex128")) for x in (outer, central))
        missed = misfits(outer, central, most)
        # What the model misses of a channel, all beams together leak to that user at the worst.
        allowed: Any = _LEAK / _USUAL_SINR
        if context.noise_power is not None:
            gain = ops.mean(ops.abs2(central), (2, 3)) * self.array.num_places
            sharing = ops.count(context.together, dtype="float64")
            allowed = _LEAK * ops.ratio(context.noise_to_power() * sharing, gain)[..., None]
            allowed = ops.minimum(allowed, _FLAG_ABOVE)
        if context.is_padded and context.schedule:
            missed = ops.keep(missed, context.schedule.slots[..., None] >= 0)
        fits = ops.all(missed <= allowed, 1) | (ops.arange(most) == most - 1)
        ranks = ops.min(ops.where(fits, ops.arange(most), most), -1) + 1
        unfit = (missed[..., -1] > _FLAG_ABOVE) & (ranks == most)[:, None]
        return ranks, unfit, require_readable(outer)

    def _read_rows(self, grid: Tensor, ranks: Tensor | None) -> tuple[Tensor, Tensor]:
        """The measured rows [B, U, R, columns], and their weights [B or 1, 1, R, rows]."""
        num_rows = self.array.num_vertical
        if ranks is None:
            rows = chebyshev_rows(num_rows, int(self.rank))
            weights = lagrange_weights(num_rows, rows)[None, None]
            return ops.take(grid, rows, 2), ops.convert(weights)
        # Shapes are fixed, so a drop of lower rank repeats its rows, with no weight.
        most = min(MOST_AUTO_RANK, num_rows)
        choices = [chebyshev_rows(num_rows, rank) for rank in range(1, most + 1)]
        weights = np.zeros((most, 1, most, num_rows))
        for table, rows in zip(weights, choices, strict=True):
            table[0, : len(rows)] = lagrange_weights(num_rows, rows)
        chosen = ops.take(ops.convert([np.resize(rows, most) for rows in choices]), ranks - 1, 0)
        return ops.take_per_drop(grid, chosen, 2), ops.take(ops.convert(weights), ranks - 1, 0)

    def design(self, h: Tensor, context: Context) -> Beams:
        grid, num_columns = (
            self.view.grid(h),
            self.array.num_horizontal * self.array.num_polarizations,
        )
        is_auto = self.rank == "auto"
        ranks, unfit, valid = self._choose(grid, context) if is_auto else (None, False, True)
        rows, weights = self._read_rows(grid, ranks)
        valid, rows = require_readable(rows) & valid, ops.cast(rows, "complex128")
        verticals, horizontals, grams, faded = [], [], [], []
        for tile in self._tiles():
            column, ports = self.view.column(grid, _middle(tile)), self.view.ports(tile)
            valid &= require_readable(column)
            column = ops.cast(column, "complex128")
            vertical = ops.scale(column[:, :, None], weights)
            centre = self._read_rows(column[..., None], ranks)[0]
            horizontal, weak = _relative(ops.take(rows, ports, -1), centre)
            grams.append(separable_gram(vertical, horizontal))
            faded.append(weak)
            verticals.append(vertical)
            inside = np.isin(np.arange(num_columns), ports)
            padding = np.maximum(np.cumsum(inside) - 1, 0)
            horizontals.append(ops.keep(ops.take(horizontal, padding, -1), ops.convert(inside)))

        gram = ops.keep(sum(grams[1:], grams[0]), context.together)
        found = regularised_inverse(gram, context, h.shape[2], self.regularization)
        unreached = ops.diagonal(ops.real(gram)) == 0
        pair = (ops.conj(ops.concatenate(x, 2)) for x in (verticals, horizontals))
        return KroneckerBeams(
            **self.view.factors(*(ops.cast(factor, self.complex_dtype) for factor in pair)),
            mixing=unit_beams(gram, found.weights)[0],
            flagged=found.flagged | unreached | ops.any(ops.stack(faded, -1), -1) | unfit,
            valid=valid & found.valid,
            entries=self._entries(ranks),
            unit_norm=True,
        )

    def _entries(self, ranks: Tensor | None) -> Tensor:
        rows, columns = self.array.num_vertical, self.array.num_horizontal
        rank: Any = self.rank if ranks is None else ranks[:, None]
        whole_columns = self.tiles if ranks is None else min(3 * self.tiles, columns)
        return self.array.num_polarizations * (rank * columns + whole_columns * (rows - rank))


def _middle(tile: np.ndarray) -> int:
    return int(tile[len(tile) // 2])


def _relative(rows: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
    """Divide rows [B, U, R, N] by their central entry. Also returns [B, U]: whether it faded."""
    power, floor = ops.abs2(centre), _FADED * ops.mean(ops.abs2(rows), -1, keepdims=True)
    reciprocal = ops.scale(ops.conj(centre), ops.ratio(1.0, ops.maximum(power, floor)))
    return rows * reciprocal, ops.any(power < floor, (2, 3))
