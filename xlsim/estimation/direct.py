"""Find each user's strongest wave: search on a patch, then refine while the aperture grows.

A small patch gives the direction roughly, but without ambiguity. Each Gauss-Newton step then takes
in elements a little farther out, whose phases the wave so far predicts to well within a turn.
"""

import math

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation import newton, spherical
from xlsim.estimation.aperture import Aperture
from xlsim.estimation.patches import CELL_TURNS, MARGIN, choose_patches
from xlsim.estimation.spherical import Waves

_GROWTH = 1.35  # of the radius in a step; at 1.7 a few users in a hundred are lost at 3 dB
_LAST_STEPS = 2  # on the whole aperture
_LEAP = 1.5  # the ratio of two successive elements' distances that counts as a gap
_RANGE_FAN = np.arange(-12, 13)  # the steps of range that are tried across a gap
_OUTER_PATCH = 0.7  # the weight of all patches but the first, which is the most central
_SAME_PEAK = 6  # the squared distance, in cells, within which a second start is not taken
_TIE = 1e-5  # where two starts fit alike, as for a far user, rounding must not decide


class DirectSearch:
    """The search on some elements. It is planned once, and then called for each batch.

    Attributes:
        patches: Where it starts. A user takes the patch on which it is strongest.
        radii: Of the aperture in each step.
        has_gaps: Whether the aperture grows in leaps, as from one module to the next.
    """

    def __init__(self, aperture: Aperture) -> None:
        self.aperture = aperture
        self.patches = choose_patches(aperture)
        radius = self.patches.radius
        distances = np.linalg.norm(aperture.points - self.patches.anchors[:, None], axis=-1)
        reach = distances.max() + MARGIN
        num_stages = max(0, math.ceil(math.log(reach / radius) / math.log(_GROWTH)))
        self.radii = [*np.geomspace(radius, reach, num_stages + 1), *[reach] * _LAST_STEPS]
        outward = np.sort(distances[0])
        self.has_gaps = bool((outward[1:] > _LEAP * np.maximum(outward[:-1], radius)).any())

    def __call__(self, y: Tensor) -> Waves:
        """The waves of measurements [B, U, N]."""
        waves = self._starts(y)
        if self.patches.num_starts == 1:
            return self._refined(waves, y)
        y = ops.concatenate([y] * self.patches.num_starts, 1)
        return self._best_start(self._refined(waves, y), y)

    def _starts(self, y: Tensor) -> Waves:
        """The best cells of the grid: the first start of all users, then the second, and so on."""
        patches, dtype = self.patches, ops.real_dtype(y)
        cells = ops.convert(patches.cells, dtype)
        anchors = ops.convert(patches.anchors, dtype)
        (tried,) = ops.materialise(cells[None])
        powers = [self._power_on_patch(y, tried, number) for number in range(len(patches.anchors))]
        powers = [powers[0], *(_OUTER_PATCH * power for power in powers[1:])]
        peaks = self._peaks(ops.concatenate(powers, -1))
        best = ops.concatenate([ops.reshape(peak, (-1, y.shape[1])) for peak in peaks], 1)
        patch, cell = best // len(patches.cells), best % len(patches.cells)
        anchor = ops.take(anchors, patch, 0) if len(powers) > 1 else anchors[None]
        return Waves(ops.take(cells, cell, 0), anchor)

    def _power_on_patch(self, y: Tensor, cells: Tensor, number: int) -> Tensor:
        """[B U, G]: ``|y a^H|^2`` for the wave a of each cell, added over the polarisations."""
        elements = self.patches.elements[number]
        offsets = self.aperture.points[elements] - self.patches.anchors[number]
        atoms = spherical.response(spherical.centred(cells), offsets)[0]
        power: Tensor = 0
        for is_on_port in self.aperture.port_masks[:, elements]:
            members = np.flatnonzero(is_on_port)
            if members.size:
                rows = ops.reshape(ops.take(y, elements[members], -1), (-1, members.size))
                power += ops.matched_power(rows, ops.as_real(ops.take(atoms, members, -1)))
        return power

    def _peaks(self, power: Tensor) -> list[Tensor]:
        """For each start [B U]: the highest of ``power`` [B U, A G] in a new direction."""
        patches = self.patches
        directions = np.tile(patches.cells[:, :-1] / patches.steps, (len(patches.anchors), 1))
        directions = ops.convert(directions, ops.dtype(power))
        peaks = [ops.argmin(-power, -1)]
        while len(peaks) < patches.num_starts:
            apart = directions - ops.take(directions, peaks[-1], 0)[:, None]
            power = ops.keep(power, ops.sum(apart * apart, -1) > _SAME_PEAK)
            peaks.append(ops.argmin(-power, -1))
        return peaks

    def _refined(self, start: Waves, y: Tensor) -> Waves:
        """Take one Gauss-Newton step for each radius."""
        radii = ops.convert(np.array(self.radii), ops.real_dtype(y))

        def grow(step: Tensor, state: Tensor) -> tuple[Tensor]:
            waves = start.moved_to(state)
            window = self._window(waves, ops.take(radii, step, 0))
            if self.has_gaps:
                waves = self._refocused(waves, y, window)
            return (newton.improved(waves, y, window, self.aperture).state,)

        (state,) = ops.repeat(len(self.radii), grow, (start.state,))
        return start.moved_to(state)

    def _window(self, waves: Waves, radius: Tensor) -> Tensor:
        """[B or 1, W or 1, N]: 1 within a radius of the anchor, and 0 outside."""
        offsets = spherical.offsets_from_anchor(waves, self.aperture.points)
        return ops.cast(spherical.squared_length(offsets) <= radius * radius, ops.dtype(radius))

    def _refocused(self, waves: Waves, y: Tensor, window: Tensor) -> Waves:
        """The best of a fan of ranges. Across a gap, a step could slip by a whole turn."""
        front = spherical.front(waves, self.aperture.points)
        slope = window * front.range_slope()
        step = CELL_TURNS * ops.ratio(1.0, ops.max(slope, -1, keepdims=True))
        shifts = step * ops.convert(_RANGE_FAN, ops.dtype(step))  # of rho, [B, W, fan]
        # delta(rho + shift) = delta(rho) + shift slope, to first order
        in_phase = ops.scale(spherical.unwound(y, front.delta), window)
        shifted = spherical.unwound(in_phase[:, :, None], shifts[..., None] * slope[:, :, None])
        best = ops.argmin(-spherical.coherent_power(shifted, self.aperture), -1)
        shift = step * ops.cast(best + int(_RANGE_FAN[0]), ops.dtype(step))[..., None]
        cosines, inverse_range = waves.state[..., :-1], waves.state[..., -1:]
        return waves.moved_to(ops.concatenate([cosines, inverse_range + shift], -1))

    def _best_start(self, waves: Waves, y: Tensor) -> Waves:
        """Of each user's refined starts, the one that explains the most power."""
        num_starts = self.patches.num_starts
        num_users = y.shape[1] // num_starts
        in_phase = spherical.unwound(y, spherical.front(waves, self.aperture.points).delta)
        power = spherical.coherent_power(in_phase, self.aperture)
        power = ops.reshape(power, (-1, num_starts, num_users))
        power *= ops.convert(1 - _TIE * np.arange(num_starts)[:, None], ops.dtype(power))
        best = ops.argmin(-power, 1) * num_users + ops.arange(num_users)
        has_one_anchor = len(self.patches.anchors) == 1
        anchor = waves.anchor if has_one_anchor else ops.take_per_drop(waves.anchor, best)
        return Waves(ops.take_per_drop(waves.state, best), anchor)
