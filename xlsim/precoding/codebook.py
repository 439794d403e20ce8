"""A fixed set of analog beams, each matched to a plane or a spherical wave."""

import math
from typing import NamedTuple

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation import spherical
from xlsim.estimation.aperture import Aperture
from xlsim.precoding.shifters import phase_shifters

# Beams times elements. Each call makes every entry once, which takes up to a minute for so many.
MAX_ENTRIES = 4_000_000_000
_ENTRIES_AT_ONCE = 8_000_000


class Codebook(NamedTuple):
    """G beams on an array.

    Attributes:
        aperture: All elements of the array.
        waves: [G, D + 1]: the direction cosines and the inverse range of each beam's wave.
    """

    aperture: Aperture
    waves: np.ndarray

    def scores(self, h: Tensor) -> Tensor:
        """[B, N, G]: the power that each beam brings to ``h`` [B, N, M], over all polarisations."""
        channels = ops.reshape(ops.stop_gradient(h), (-1, h.shape[2]))
        by_polarisation = [ops.keep(channels, ops.convert(x > 0)) for x in self.aperture.ports.T]

        def power_of(waves: Tensor) -> Tensor:
            """[B N, W], for some ``waves`` [W, D + 1]."""
            (waves,) = ops.materialise(waves)
            (responses,) = ops.materialise(ops.as_real(self._responses(waves[None])[0]))
            return sum(ops.matched_power(part, responses) for part in by_polarisation)

        def flat_power_of(waves: Tensor) -> dict[str, Tensor]:
            return {"power": ops.reshape(ops.swapaxes(power_of(waves)), (-1,))}

        blocks = ops.convert(self._blocks(), ops.real_dtype(h))
        num_blocks, block_size, _ = blocks.shape
        if num_blocks == 1:
            power = power_of(blocks[0])
        else:
            power = ops.each_piece(flat_power_of, blocks)["power"]
            power = ops.reshape(power, (num_blocks * block_size, -1))
            power = ops.swapaxes(power[: len(self.waves)])
        return ops.reshape(power, (-1, h.shape[1], len(self.waves)))

    def _blocks(self) -> np.ndarray:
        """[blocks, W, D + 1]: the waves in blocks that fit in memory. Repeats fill the last."""
        num_waves, width = self.waves.shape
        num_blocks = math.ceil(num_waves * len(self.aperture.points) / _ENTRIES_AT_ONCE)
        return np.resize(self.waves, (num_blocks, math.ceil(num_waves / num_blocks), width))

    def beams(self, picks: Tensor, h: Tensor) -> Tensor:
        """The beams ``picks`` [B, C]. A second polarisation is put in phase for ``h`` [B, C, M]."""
        waves = ops.take(ops.convert(self.waves, ops.real_dtype(h)), picks, 0)
        rows = ops.conj(self._responses(waves))
        if self.aperture.ports.shape[1] == 1:
            return rows
        gains = spherical.port_sums(ops.times(rows, h), self.aperture)  # [B, C, polarisations]
        to_first = phase_shifters(ops.times(ops.conj(gains), gains[..., :1]), None)
        return ops.times(rows, spherical.to_elements(to_first, self.aperture))

    def _responses(self, waves: Tensor) -> Tensor:
        """[B, W, M]: the channels of ``waves`` [B, W, D + 1]."""
        return spherical.response(spherical.centred(waves), self.aperture.points)
