"""Find the scatterers that the users of a drop share, and how many there are.

Each round searches what the waves so far leave over, adds the highest peaks, refines all waves
together, and drops those that noise could have made. It ends when a round has added nothing.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation import aperture as grids
from xlsim.estimation import newton, spherical
from xlsim.estimation.aperture import Aperture
from xlsim.estimation.envelope import Envelope, taper
from xlsim.estimation.envelope_fit import fit_envelope
from xlsim.estimation.reading import spread
from xlsim.estimation.scattered import Scattered, fit_gains, without_direct_waves
from xlsim.estimation.spherical import LEAST_NOISE, Waves, centred, where_drops

_CELL_TURNS = 0.17  # by which the phases differ between two cells of the search, rms
_MOST_SEARCHED = 320  # elements; all the others join in the refinement
_MOST_CELLS = 1_000_000
_BLOCK_CELLS, _FEWEST_BLOCKS = 2048, 12  # the grid is searched in blocks, and each offers one peak
_NEW_EACH_ROUND = 5
_FALSE_ALARMS = 1e-3  # in a drop, if each cell were one trial; refining adds more
_OFF_GRID = 0.7  # of the threshold: enough for a peak, which refining will raise
_SIDE_LOBE = 0.1  # the squared correlation with a higher peak from which a peak is taken for it
_REFINING_STEPS = 6
_SETTLING_STEPS = 2  # of those, before a scatterer may be dropped


class Explanation(NamedTuple):
    """All that is fitted to a batch: each user's own wave, the envelope, and the scatterers."""

    waves: Waves
    envelope: Envelope
    scatterers: Scattered

    def tensors(self) -> tuple[Tensor, ...]:
        """What changes from round to round, as the flat tuple that a compiled loop carries."""
        return self.waves.state, *self.envelope, *self.scatterers

    def with_tensors(self, tensors: tuple[Tensor, ...]) -> "Explanation":
        """Undo ``tensors``."""
        state, law, edges, *scatterers = tensors
        return Explanation(self.waves.moved_to(state), Envelope(law, edges), Scattered(*scatterers))


class _Peaks(NamedTuple):
    """The best cell of each of K blocks: its ``power`` [B, K], and its ``state`` [B, K, D + 1]."""

    power: Tensor
    state: Tensor


class SharedSearch:
    """The search for up to ``limit`` scatterers beyond ``nearest`` wavelengths.

    It is planned once, and then called for each batch.

    Attributes:
        searched: The indices of the elements on which the grid is tried.
        blocks: [K, cells, D + 1]: the grid. The last cell is repeated to fill them.
    """

    def __init__(self, aperture: Aperture, limit: int, nearest: float) -> None:
        self.aperture = aperture
        self.limit = limit
        self.searched = np.sort(spread(aperture.points, [], min(aperture.size, _MOST_SEARCHED)))
        self.searched_aperture = aperture.part(self.searched)
        steps, range_step = grids.search_steps(self.searched_aperture.points, _CELL_TURNS)
        needed = grids.grid_size(steps, 1 / nearest / range_step)
        if needed > _MOST_CELLS:
            raise ValueError(
                f"a search for scatterers beyond {nearest * aperture.wavelength:.3g} m needs "
                f"{needed:,.0f} cells, and the limit is {_MOST_CELLS:,}; raise min_distance"
            )
        cells = grids.wave_grid(steps, grids.middles(1 / nearest, range_step))
        self.num_cells = len(cells)
        num_blocks = max(_FEWEST_BLOCKS, math.ceil(self.num_cells / _BLOCK_CELLS))
        block_size = math.ceil(self.num_cells / num_blocks)
        index = np.arange(num_blocks * block_size).reshape(num_blocks, block_size)
        self.blocks = cells[np.minimum(index, self.num_cells - 1)]

    def __call__(self, y: Tensor, waves: Waves, envelope: Envelope) -> Explanation:
        """Explain ``y`` [B, U, N] of unit power, starting from the users' own waves."""
        num_ports = self.aperture.num_ports
        # Of noise alone, a cell's power is a sum of U Q exponentials: it has a gamma distribution.
        threshold = float(gammainccinv(y.shape[1] * num_ports, _FALSE_ALARMS / self.num_cells))
        start = Explanation(waves, envelope, Scattered.none(waves, self.limit, num_ports))

        def goes_on(is_growing: Tensor, *_: Tensor) -> Tensor:
            return ops.any(is_growing)

        def one_round(is_growing: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
            old = start.with_tensors(tensors)
            new = self._round(y, old, threshold)
            has_grown = ops.count(new.scatterers.active) > ops.count(old.scatterers.active)
            pairs = zip(new.tensors(), tensors, strict=True)
            return is_growing & has_grown, *(where_drops(is_growing, *pair) for pair in pairs)

        all_drops = ops.full(ops.shape(y)[:1], True, "bool")
        _, *tensors = ops.while_loop(
            goes_on, one_round, (all_drops, *start.tensors()), limit=self.limit + 1
        )
        return self._with_shrunk_gains(y, start.with_tensors(tuple(tensors)))

    def _round(self, y: Tensor, old: Explanation, threshold: float) -> Explanation:
        aperture, envelope = self.aperture, old.envelope
        amplitudes = envelope.amplitudes(old.waves, aperture)
        residual = y - old.scatterers.channel(envelope, aperture)
        residual = without_direct_waves(residual, old.waves, amplitudes, aperture)
        more = self._with_new_peaks(old.scatterers, self._peaks(residual), threshold)
        waves, _, scatterers = self._refined(
            y, old._replace(scatterers=more), amplitudes, threshold
        )
        direct = y - ops.matmul(scatterers.gains, scatterers.atoms(envelope.law, aperture))
        return Explanation(*fit_envelope(direct, waves, aperture), scatterers)

    def _peaks(self, residual: Tensor) -> _Peaks:
        """Search the grid for the wave a with the most ``sum_u |residual[u] a^H|^2``."""
        aperture, dtype = self.searched_aperture, ops.real_dtype(residual)
        residual = ops.take(residual, self.searched, -1)
        # Scaled so that noise gives each user and polarisation a power of 1 in a cell.
        energy = ops.sum(ops.abs2(residual), -1, keepdims=True) + aperture.size * LEAST_NOISE
        residual = ops.scale(residual, ops.rsqrt(energy / aperture.num_ports))
        rows = spherical.on_each_port(residual, aperture)
        blocks = ops.convert(self.blocks, dtype)
        num_blocks, block_size, state_size = self.blocks.shape

        def search(block: Tensor, peak_power: Tensor, peak_state: Tensor) -> tuple[Tensor, Tensor]:
            cells = ops.take(blocks, block, 0)
            atoms = ops.as_real(spherical.response(centred(cells[None]), aperture.points))[0]
            matched = ops.matched_power(ops.reshape(rows, (-1, aperture.size)), atoms)
            power = ops.sum(ops.reshape(matched, (-1, rows.shape[1], block_size)), 1)
            best = ops.take(cells, ops.argmin(-power, -1), 0)
            is_this_block = ops.arange(num_blocks) == block
            return (
                ops.where(is_this_block, ops.max(power, -1, keepdims=True), peak_power),
                ops.where(is_this_block[:, None], best[:, None], peak_state),
            )

        drops = ops.shape(rows)[0]
        no_power = ops.full((drops, num_blocks), 0, dtype)
        no_state = ops.full((drops, num_blocks, state_size), 0, dtype)
        return _Peaks(*ops.repeat(num_blocks, search, (no_power, no_state)))

    def _with_new_peaks(self, scatterers: Scattered, peaks: _Peaks, threshold: float) -> Scattered:
        """Put the highest peaks into free places: the best into the first, and so on."""
        aperture = self.searched_aperture
        overlap = ops.abs2(ops.gram(spherical.response(centred(peaks.state), aperture.points)))
        is_higher = ops.precedes(-peaks.power)  # [B, K, K]: the column's peak, than the row's
        is_side_lobe = ops.any(is_higher & (overlap > _SIDE_LOBE * aperture.size**2), -1)
        is_new = ~is_side_lobe & (peaks.power > _OFF_GRID * threshold)
        peak_rank = ops.ranks(-ops.keep(peaks.power, is_new))
        is_added = is_new & (peak_rank < _NEW_EACH_ROUND)

        place_rank = ops.ranks(ops.cast(scatterers.active, "int32"))  # the free ones come first
        goes_to = place_rank[..., None] == peak_rank[:, None]  # [B, S, K]
        goes_to &= ~scatterers.active[..., None] & is_added[:, None]
        is_filled = ops.any(goes_to, -1)
        new_state = ops.matmul(ops.cast(goes_to, ops.dtype(peaks.state)), peaks.state)
        has_gains = ops.concatenate([scatterers.active] * aperture.num_ports, -1)[:, None]
        return Scattered(
            state=ops.where(is_filled[..., None], new_state, scatterers.state),
            active=scatterers.active | is_filled,
            gains=ops.keep(scatterers.gains, has_gains),
        )

    def _refined(
        self, y: Tensor, start: Explanation, amplitudes: Tensor, threshold: float
    ) -> Explanation:
        """Move all waves, and drop the scatterers without evidence.

        Two scatterers at one place hide each other's evidence, so until the last step only the
        weakest may go.
        """
        aperture, envelope = self.aperture, start.envelope

        def step(number: Tensor, state: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
            waves = start.waves.moved_to(state)
            fit = fit_gains(y, waves, envelope, amplitudes, Scattered(*fields), aperture)
            waves = newton.improved(waves, y - fit.channel, amplitudes, aperture)
            shared, active = centred(fit.scatterers.state), fit.scatterers.active
            tapers = taper(shared, envelope.law, aperture)
            shared = newton.improved(shared, fit.snapshots, tapers, aperture)

            is_weakest = ops.ranks(ops.where(active, fit.evidence, np.inf)) == 0
            may_go = (is_weakest & (number >= _SETTLING_STEPS)) | (number == _REFINING_STEPS - 1)
            stays = active & ~(may_go & (fit.evidence < threshold))
            return waves.state, *Scattered(shared.state, stays, fit.scatterers.gains)

        state, *fields = ops.repeat(_REFINING_STEPS, step, (start.waves.state, *start.scatterers))
        return Explanation(start.waves.moved_to(state), envelope, Scattered(*fields))

    def _with_shrunk_gains(self, y: Tensor, found: Explanation) -> Explanation:
        """Fit the gains once more, and weigh each scatterer's against the noise."""
        aperture, (waves, envelope, scatterers) = self.aperture, found
        amplitudes = envelope.amplitudes(waves, aperture)
        fit = fit_gains(y, waves, envelope, amplitudes, scatterers, aperture)
        # Wiener's factor: 1 - (the evidence that noise gives) / evidence
        noise_evidence = float(y.shape[1] * aperture.num_ports)
        factor = ops.maximum(1 - ops.ratio(noise_evidence, fit.evidence), 0.0)
        factor = ops.concatenate([factor] * aperture.num_ports, -1)[:, None]
        gains = ops.scale(fit.scatterers.gains, factor)
        return found._replace(scatterers=fit.scatterers._replace(gains=gains))
