"""Separable zero-forcing."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from xlsim.channel import waves
from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.settings import AtMost, Count, Integer, Regularization, WordOr
from xlsim.core.traits import Traits
from xlsim.geometry.array import URA, require_rectangle
from xlsim.geometry.view import View
from xlsim.precoding.base import Precoder
from xlsim.precoding.beams import Beams, unit_beams
from xlsim.precoding.context import Context, require_readable
from xlsim.precoding.interpolation import MeasuredRows, misfits
from xlsim.precoding.kronecker import KroneckerBeams, RoundedKroneckerBeams, separable_gram
from xlsim.precoding.precision import LOST_BELOW, cancels_too_much, is_single
from xlsim.precoding.span import regularised_inverse

MOST_AUTO_RANK = 8
_FADED = 1e-4  # below this share of its row's mean power, an entry of the column is no reference
_LEAK = 0.1  # "auto" lets the model's error leak this share of the noise power
_FLAG_ABOVE = 1e-3  # the share of a user's power that the highest rank may miss
_USUAL_SINR = 1e4  # what "auto" plans for where it does not know the noise


class _RankChoice(NamedTuple):
    """What ``rank="auto"`` finds.

    Attributes:
        ranks: [B].
        fits_no_rank: [B, U] bool.
        valid: [B] bool.
    """

    ranks: Tensor
    fits_no_rank: Tensor
    valid: Tensor


class _TileModel(NamedTuple):
    """The channels on a tile, as ``sum_r kron(vertical[r], horizontal[r])``.

    Attributes:
        vertical: [B, U, R, rows] complex128.
        horizontal: [B, U, R, columns] complex128, zero outside the tile.
        gram: [B, U, U], of that model.
        has_faded: [B, U] bool: the central column is too weak at a measured row.
        valid: [B] bool.
    """

    vertical: Tensor
    horizontal: Tensor
    gram: Tensor
    has_faded: Tensor
    valid: Tensor


class SZF(Precoder):
    """Separable zero-forcing of all users at once, from one column and a few rows of each channel.

    From the central column v and R rows n_r at Chebyshev nodes, it models the channel at row n and
    column m as

        H[n, m] = v[n] sum_r L_r(n) H[n_r, m] / v[n_r]

    with the Lagrange polynomials L_r of those nodes. The beams are those of ``ZF`` or ``RZF`` for
    that model. Its Gram matrix is a sum of element-wise products of small vertical and horizontal
    ones, so nothing of size M is formed. A user whose ``v[n_r]`` has faded is flagged.

    Args:
        array: The base station's array.
        rank: R, or "auto": for each drop, the least up to 8 that predicts the outer columns of
            each tile, which are then read too. A user whose columns no rank predicts is flagged.
        regularization: As for ``RZF``: added to the Gram matrix, and None for the MMSE value.
        tiles: The number of side-by-side tiles, each modelled about its own central column.

    Call:
        h: [B, U, M] complex.
        noise_power, tx_power, user_noise: As for ``Precoder``. The MMSE value needs the noise, and
            "auto" uses it if it is given.

    Returns:
        Unit-norm beams [B, M, U]. ``beams(...)`` gives them as ``KroneckerBeams``.

    Example:
        >>> import xlsim
        >>> array = xlsim.URA(16, 16, "3 GHz")
        >>> h = xlsim.NearFieldChannel(array)([[[5, 2, 1], [6, -2, 0]]])
        >>> xlsim.SZF(array, rank=3).beams(h).entries  # of each user's 256
        61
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
        if tiles > array.num_columns or (rank != "auto" and int(rank) > array.num_rows):
            raise ValueError(
                f"tiles and rank must be at most the {array.num_columns} columns and "
                f"{array.num_rows} rows of the array's ports, got {tiles} and {rank}"
            )
        self.array = array
        self.rank = rank
        self.regularization: Any = None if regularization == "mmse" else regularization
        self.tiles = tiles

    def ranks(
        self, positions: Any = None, *, h: Any = None, noise_power: Any = None, tx_power: Any = None
    ) -> Tensor:
        """[B]: the rank that "auto" takes for ``h``, or for line of sight to ``positions``."""
        if h is None:
            local = self.array.to_local(tensors.as_positions(positions))
            front = waves.spherical(self.array, local)
            h = front.flatten(front.phasor(self.array.wavelength, "float64"), self.array)
        h = tensors.as_channel(h, self.complex_dtype, self.array.num_elements)
        context = Context.check("SZF", h, noise_power=noise_power, tx_power=tx_power)
        return self._choose_ranks(self.view.grid(h), context).ranks

    def capacity(self, num_elements: int) -> float:
        return num_elements if self.regularization == 0 else math.inf

    def design(self, h: Tensor, context: Context) -> Beams:
        grid, num_rows = self.view.grid(h), self.array.num_rows
        choice = self._choose_ranks(grid, context) if self.rank == "auto" else None
        if choice is None:
            measured = MeasuredRows.of_rank(num_rows, int(self.rank))
        else:
            measured = MeasuredRows.of_each_drop(num_rows, choice.ranks, self._highest_rank())
        rows = measured.read(grid)
        valid = require_readable(rows)
        rows = ops.cast(rows, "complex128")
        tiles = [self._model_tile(grid, rows, measured, columns) for columns in self._tiles()]

        gram = ops.keep(sum((x.gram for x in tiles[1:]), tiles[0].gram), context.together)
        inverse = regularised_inverse(gram, context, h.shape[2], self.regularization)
        gains, mixing = ops.diagonal(ops.real(gram)), unit_beams(gram, inverse.weights).weights
        flagged = inverse.flagged | (gains == 0)
        for tile in tiles:
            flagged |= tile.has_faded
            valid &= tile.valid
        if choice is not None:
            flagged |= choice.fits_no_rank
            valid &= choice.valid

        # g = model^H inv(gram), so the factors of the beams are the conjugates of the model's.
        vertical = ops.conj(ops.concatenate([tile.vertical for tile in tiles], 2))
        horizontal = ops.conj(ops.concatenate([tile.horizontal for tile in tiles], 2))
        return RoundedKroneckerBeams(
            **self.view.factors(
                ops.cast(vertical, self.complex_dtype), ops.cast(horizontal, self.complex_dtype)
            ),
            mixing=mixing,
            exact=KroneckerBeams(**self.view.factors(vertical, horizontal), mixing=mixing),
            needs_double=cancels_too_much(gains, mixing) if is_single(h) else None,
            flagged=flagged,
            valid=valid & inverse.valid,
            entries=self._entries(choice),
            unit_norm=True,
        )

    def _tiles(self) -> list[np.ndarray]:
        """The columns of each tile."""
        return np.array_split(np.arange(self.array.num_columns), self.tiles)

    def _highest_rank(self) -> int:
        return min(MOST_AUTO_RANK, self.array.num_rows)

    def _central_column(self, grid: Tensor, columns: np.ndarray) -> Tensor:
        """[B, U, rows]: v, for the tile that has these columns."""
        return self.view.column(grid, int(columns[len(columns) // 2]))

    def _model_tile(
        self, grid: Tensor, rows: Tensor, measured: MeasuredRows, columns: np.ndarray
    ) -> _TileModel:
        """The model on some ``columns``, from the measured ``rows`` [B, U, R, all columns]."""
        central = self._central_column(grid, columns)
        valid = require_readable(central)
        central = ops.cast(central, "complex128")
        # vertical[r, n] = v[n] L_r(n)
        vertical = ops.scale(central[:, :, None], measured.weights)

        # horizontal[r, m] = H[n_r, m] / v[n_r]
        ports = self.view.ports(columns)
        own_rows, crossing = ops.take(rows, ports, -1), measured.read(central[..., None])
        power = ops.abs2(crossing)
        least_power = _FADED * ops.mean(ops.abs2(own_rows), -1, keepdims=True)
        reciprocal = ops.scale(ops.conj(crossing), ops.ratio(1.0, ops.maximum(power, least_power)))
        horizontal = own_rows * reciprocal
        # Where the whole row lies in a null, only the rest of the column shows that.
        is_lost = power < LOST_BELOW * ops.mean(ops.abs2(central), -1)[..., None, None]
        return _TileModel(
            vertical=vertical,
            horizontal=_among_zeros(horizontal, ports, rows.shape[-1]),
            gram=separable_gram(vertical, horizontal),
            has_faded=ops.any((power < least_power) | is_lost, (2, 3)),
            valid=valid,
        )

    def _choose_ranks(self, grid: Tensor, context: Context) -> _RankChoice:
        """For each drop, the least rank that predicts the outer columns of all tiles and users."""
        outer, central = self._outer_and_central_columns(grid)
        highest = self._highest_rank()
        missed = misfits(outer, central, highest)  # [B, U, rank - 1]
        if context.is_padded and context.schedule:
            missed = ops.keep(missed, context.schedule.slots[..., None] >= 0)
        is_enough = ops.all(missed <= self._allowed_misfit(central, context), 1)
        ranks = ops.min(ops.where(is_enough, 1 + ops.arange(highest), highest), -1)
        fits_no_rank = (missed[..., -1] > _FLAG_ABOVE) & (ranks == highest)[:, None]
        return _RankChoice(ranks, fits_no_rank, require_readable(outer))

    def _outer_and_central_columns(self, grid: Tensor) -> tuple[Tensor, Tensor]:
        """Both [B, U, N, rows] complex128: the tiles' outer columns, and each one's central one."""
        tiles = self._tiles()
        edges = [self.view.ports([columns[0], columns[-1]]) for columns in tiles]
        outer = ops.swapaxes(ops.take(grid, np.concatenate(edges), -1))
        centres = ops.stack([self._central_column(grid, columns) for columns in tiles], 2)
        tile_of_edge = np.arange(len(tiles)).repeat(len(edges[0]))
        central = ops.take(centres, tile_of_edge, 2)
        return (
            ops.stop_gradient(ops.cast(outer, "complex128")),
            ops.stop_gradient(ops.cast(central, "complex128")),
        )

    def _allowed_misfit(self, central: Tensor, context: Context) -> Tensor:
        """The share of a user's channel that the model may miss: a number, or [B, U, 1].

        What it misses, the other users' beams do not null. That leak is kept below the noise.
        """
        if context.noise_power is None:
            return _LEAK / _USUAL_SINR
        gain = ops.mean(ops.abs2(central), (2, 3)) * self.array.num_places
        inverse_snr = ops.ratio(context.noise_to_power() * context.users_in_slot(), gain)
        return ops.minimum(_LEAK * inverse_snr[..., None], _FLAG_ABOVE)

    def _entries(self, choice: _RankChoice | None) -> Tensor:
        """How many entries of a user's channel were read: a number, or [B, 1]."""
        rows, columns = self.array.num_rows, self.array.num_columns
        rank: Any = self.rank
        columns_read = self.tiles
        if choice is not None:
            rank = choice.ranks[:, None]
            columns_read = min(3 * self.tiles, columns)  # the central one and the two outer ones
        return self.array.num_polarizations * (rank * columns + columns_read * (rows - rank))


def _among_zeros(values: Tensor, places: np.ndarray, length: int) -> Tensor:
    """[..., length], with ``values`` at the ascending ``places`` of the last axis."""
    source = np.zeros(length, int)
    source[places] = np.arange(len(places))
    is_filled = np.isin(np.arange(length), places)
    return ops.keep(ops.take(values, source, -1), ops.convert(is_filled))
