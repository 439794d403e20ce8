"""Find the scatterers that the users of a drop share, and how many there are.

Each round searches what the users' waves leave over, adds the highest peaks, refines all waves
together, and drops those that noise could have made. It ends when a round has added nothing.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from xlsim.core import nullspace, ops
from xlsim.core.ops import Tensor
from xlsim.estimation import aperture, envelope, spherical
from xlsim.estimation.aperture import Aperture
from xlsim.estimation.envelope import Shape
from xlsim.estimation.reading import spread
from xlsim.estimation.spherical import Waves, centred, chosen

_TURNS = 0.17  # between two cells of the search, rms
_SEARCHED = 320  # elements; all the others join in the refinement
_MOST_CELLS, _BLOCK_CELLS, _FEWEST_BLOCKS = 1_000_000, 2048, 12
_NEW_EACH_ROUND, _STEPS = 5, 6
_FALSE_ALARMS = 1e-3  # in a drop, if each cell were one trial; refining adds more
_FAINTEST = 3e-5  # of the users' power; a weaker scatterer is left out
_LEAST_NOISE = 1e-5


class Scattered(NamedTuple):
    """``state`` [B, S, D + 1] of S scatterers, which of them are ``active``, and their ``gains``.

    Those are [B, U, Q S], for each user and polarisation.
    """

    state: Tensor
    active: Tensor
    gains: Tensor

    def atoms(self, law: Tensor, seen: Aperture) -> Tensor:
        """[B, Q S, N]: the waves, each on one polarisation."""
        waves = centred(self.state)
        taper = ops.keep(envelope.taper(waves, law, seen), self.active[..., None])
        atoms = ops.scale(spherical.response(waves, seen.points), taper)
        return ops.concatenate([ops.keep(atoms, ops.convert(x > 0)) for x in seen.ports.T], 1)

    def channel(self, shape: Shape, seen: Aperture) -> Tensor:
        """[B, U, N]: what the users see of them."""
        h = ops.matmul(self.gains, self.atoms(shape.law, seen))
        return ops.keep(h, envelope.visible(shape.edges, seen))


class SharedSearch:
    """The plan for up to ``limit`` scatterers, beyond ``nearest`` wavelengths, and its use."""

    def __init__(self, seen: Aperture, limit: int, nearest: float) -> None:
        self.seen, self.limit = seen, limit
        self.searched = np.sort(spread(seen.points, [], min(seen.size, _SEARCHED)))
        steps, range_step = aperture.search_steps(seen.points[self.searched], _TURNS)
        if (count := aperture.grid_size(steps, 1 / nearest / range_step)) > _MOST_CELLS:
            raise ValueError(
                f"a search for scatterers beyond {nearest * seen.wavelength:.3g} m needs "
                f"{count:,.0f} cells, and the limit is {_MOST_CELLS:,}; raise min_distance"
            )
        cells = aperture.wave_grid(steps, aperture.middles(1 / nearest, range_step))
        blocks = max(_FEWEST_BLOCKS, math.ceil(len(cells) / _BLOCK_CELLS))
        index = np.arange(blocks * math.ceil(len(cells) / blocks)).reshape(blocks, -1)
        self.blocks, self.num_cells = cells[np.minimum(index, len(cells) - 1)], len(cells)

    def __call__(self, y: Tensor, waves: Waves, shape: Shape) -> tuple[Waves, Shape, Scattered]:
        """Explain ``y`` [B, U, N] of unit power, starting from the users' own waves."""
        (drops, users, _), ports, dtype = ops.shape(y), self.seen.ports.shape[1], ops.real_dtype(y)
        zeros = ops.full((drops, users, ports * self.limit), 0, dtype)
        state = ops.full((drops, self.limit, waves.state.shape[-1]), 0, dtype)
        none = Scattered(state, state[..., 0] > 0, ops.complex(zeros, zeros))
        threshold = float(gammainccinv(users * ports, _FALSE_ALARMS / self.num_cells))

        def one_round(count: Tensor, going: Tensor, *before: Tensor) -> tuple[Tensor, ...]:
            own, form = Waves(before[0], waves.anchor), Shape(*before[1:3])
            old = Scattered(*before[3:])
            rest = y - old.channel(form, self.seen)
            rest -= self._direct(rest, own, envelope.envelope(own, form, self.seen))
            own, found = self._refined(y, own, form, self._added(old, rest, threshold), threshold)
            cleaned = y - ops.matmul(found.gains, found.atoms(form.law, self.seen))
            own, form = envelope.fitted(cleaned, own, self.seen)
            after = (
                chosen(going, *x) for x in zip((own.state, *form, *found), before, strict=True)
            )
            has_grown = ops.count(found.active) > ops.count(old.active)
            return count + 1, going & has_grown, *after

        start = ops.convert(0, "int32"), ~none.active[:, 0], waves.state, *shape, *none
        _, _, state, *rest = ops.while_loop(
            lambda _, going, *__: ops.any(going), one_round, start, limit=self.limit + 1
        )
        waves, shape, found = Waves(state, waves.anchor), Shape(*rest[:2]), Scattered(*rest[2:])
        amplitudes = envelope.envelope(waves, shape, self.seen)
        found, _, evidence, _ = self._solved(y, waves, shape, amplitudes, found)
        # Wiener's factor, with the power that the users together show of each scatterer.
        trust = ops.maximum(1 - ops.ratio(float(users * ports), evidence), 0.0)
        gains = ops.scale(found.gains, ops.concatenate([trust] * ports, -1)[:, None])
        return waves, shape, found._replace(gains=gains)

    def _direct(self, y: Tensor, waves: Waves, amplitudes: Tensor) -> Tensor:
        gain = spherical.gains(y, waves, amplitudes, self.seen)
        return spherical.rebuilt(waves, gain, amplitudes, self.seen)

    def _added(self, found: Scattered, residual: Tensor, threshold: float) -> Scattered:
        """Put the highest peaks of the residual [B, U, N], one from a block, in free places."""
        few, dtype = self.seen.part(self.searched), ops.real_dtype(residual)
        residual = ops.take(residual, self.searched, -1)
        power = ops.sum(ops.abs2(residual), -1, keepdims=True) + few.size * _LEAST_NOISE
        residual = ops.scale(residual, ops.rsqrt(power / few.ports.shape[1]))
        rows = ops.concatenate([ops.keep(residual, ops.convert(x > 0)) for x in few.ports.T], 1)
        blocks, (count, size, width) = ops.convert(self.blocks, dtype), self.blocks.shape

        def search(block: Tensor, peaks: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
            cells = ops.take(blocks, block, 0)
            atoms = ops.as_real(spherical.response(centred(cells[None]), few.points))[0]
            matched = ops.matched_power(ops.reshape(rows, (-1, few.size)), atoms)
            power = ops.sum(ops.reshape(matched, (-1, rows.shape[1], size)), 1)
            here, best = ops.arange(count) == block, ops.take(cells, ops.argmin(-power, -1), 0)
            peaks = ops.where(here, ops.max(power, -1, keepdims=True), peaks)
            return peaks, ops.where(here[:, None], best[:, None], places)

        places = ops.full((ops.shape(rows)[0], count, width), 0, dtype)
        peaks, places = ops.repeat(count, search, (places[..., 0], places))
        overlap = ops.abs2(ops.gram(spherical.response(centred(places), few.points)))
        is_echo = ops.any(ops.precedes(-peaks) & (overlap > 0.1 * few.size**2), -1)
        is_new = ~is_echo & (peaks > 0.7 * threshold)
        rank = ops.ranks(-ops.keep(peaks, is_new))
        free = ops.ranks(ops.cast(found.active, "int32"))
        takes = (free[..., None] == rank[:, None]) & ~found.active[..., None]
        takes &= (is_new & (rank < _NEW_EACH_ROUND))[:, None]
        is_taken = ops.any(takes, -1)
        state = ops.where(
            is_taken[..., None], ops.matmul(ops.cast(takes, dtype), places), found.state
        )
        kept = ops.concatenate([found.active] * few.ports.shape[1], -1)[:, None]
        return Scattered(state, found.active | is_taken, ops.keep(found.gains, kept))

    def _solved(
        self, y: Tensor, waves: Waves, shape: Shape, amplitudes: Tensor, found: Scattered
    ) -> tuple[Scattered, Tensor, Tensor, Tensor]:
        """The scatterers with new gains, the residual, the evidence [B, S], and a snapshot of each.

        That snapshot [B, S, N] is the users' residuals with the one scatterer put back, combined.
        """
        seen, dtype = self.seen, ops.real_dtype(y)
        atoms, is_lit = found.atoms(shape.law, seen), envelope.visible(shape.edges, seen)
        before = ops.matmul(found.gains, atoms)
        # Where a user sees nothing the model stands in, so that all users share one inverse.
        rest = before + ops.keep(y - before - self._direct(y - before, waves, amplitudes), is_lit)
        gram = ops.cast(ops.gram(atoms), "complex128")
        energy = ops.diagonal(ops.real(gram))
        ridge = (1e-4 * energy + 1e-9)[..., None] * ops.eye(gram.shape[-1], "float64")
        inverse = nullspace.invert(ops.complex(ops.real(gram) + ridge, ops.imag(gram))).matrix
        matched = ops.matmul(rest, ops.conj(atoms), transpose_b=True)
        gains = ops.matmul(matched, ops.cast(inverse, ops.dtype(y)))
        residual = ops.keep(rest - ops.matmul(gains, atoms), is_lit)

        def over_ports(x: Tensor) -> Tensor:
            return ops.sum(ops.reshape(x, (-1, seen.ports.shape[1], self.limit, *x.shape[2:])), 1)

        lit = ops.count(is_lit, dtype=dtype)[..., None]
        unknowns = seen.ports.shape[1] * (2.5 + ops.count(found.active, dtype=dtype))
        free = ops.maximum(lit - unknowns[:, None, None], 1.0)
        noise = ops.sum(ops.abs2(residual), -1, keepdims=True) / free + _LEAST_NOISE
        weights = lit / seen.size / noise
        strength = ops.sum(weights * ops.abs2(gains), 1)
        apart = ops.cast(ops.ratio(1.0, ops.diagonal(ops.real(inverse))), dtype)
        is_felt = over_ports(ops.mean(ops.abs2(gains), 1) * apart) > _FAINTEST * seen.size
        pooled = ops.matmul(ops.swapaxes(ops.conj(ops.scale(gains, weights))), residual)
        own_port = ops.convert(np.repeat(seen.ports.T > 0, self.limit, axis=0))
        snapshots = over_ports(ops.keep(pooled, own_port) + ops.scale(atoms, strength[..., None]))
        evidence = ops.keep(over_ports(strength * apart), is_felt)
        return found._replace(gains=gains), rest - residual, evidence, ops.normalise(snapshots)

    def _refined(
        self, y: Tensor, waves: Waves, shape: Shape, found: Scattered, threshold: float
    ) -> tuple[Waves, Scattered]:
        """Move all waves. Drop those without evidence one by one, since twins hide each other."""
        amplitudes = envelope.envelope(waves, shape, self.seen)

        def step(number: Tensor, state: Tensor, *before: Tensor) -> tuple[Tensor, ...]:
            own = Waves(state, waves.anchor)
            now, scattered, evidence, snapshots = self._solved(
                y, own, shape, amplitudes, Scattered(*before)
            )
            own = spherical.improved(own, y - scattered, amplitudes, self.seen)
            taper = envelope.taper(centred(now.state), shape.law, self.seen)
            moved = spherical.improved(centred(now.state), snapshots, taper, self.seen).state
            is_weakest = ops.ranks(ops.where(now.active, evidence, np.inf)) == 0
            is_due = (is_weakest & (number > 1)) | (number == _STEPS - 1)
            return own.state, moved, now.active & ~(is_due & (evidence < threshold)), now.gains

        state, *rest = ops.repeat(_STEPS, step, (waves.state, *found))
        return Waves(state, waves.anchor), Scattered(*rest)
