"""A fixed set of analog beams, each matched to a plane or a spherical wave."""

from typing import NamedTuple

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation import spherical
from xlsim.estimation.aperture import Aperture
from xlsim.precoding.shifters import phase_shifters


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
        (waves,) = ops.materialise(ops.convert(self.waves, ops.real_dtype(h)))
        (responses,) = ops.materialise(ops.as_real(self._responses(waves[None])[0]))
        channels = ops.reshape(ops.stop_gradient(h), (-1, h.shape[2]))
        by_polarisation = [ops.keep(channels, ops.convert(x > 0)) for x in self.aperture.ports.T]
        power = sum(ops.matched_power(part, responses) for part in by_polarisation)
        return ops.reshape(power, (-1, h.shape[1], len(self.waves)))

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
