"""Cut an OFDM grid into sub-bands that share their beams."""

import math
from typing import Any

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.precoding.context import SubbandRows


class Subbands:
    """K sub-bands of ``size`` neighbouring subcarriers, one starting at the first in use.

    Attributes:
        centres: [K] the subcarrier whose channel stands for each sub-band: the middle one of those
            in use. A mean would not do, because a delay turns the phase from one to the next.
        band: Their frequencies, from the one in use that is nearest to the carrier.
        offsets: [K, size]: those of all subcarriers, from their sub-band's.
    """

    def __init__(self, resource_grid: Any, size: int) -> None:
        fft_size = resource_grid.fft_size
        used = np.asarray(resource_grid.effective_subcarrier_ind)
        start = -(-int(used[0]) % size)
        count = math.ceil((fft_size - start) / size)
        # The outer sub-bands may overhang the grid; they repeat its edge.
        self._members = (start + np.arange(count * size)).clip(0, fft_size - 1).reshape(count, size)
        self._places = np.arange(fft_size) - start
        self.size = size
        self.centres = np.array([_middle(members, used) for members in self._members])
        spacing = float(ops.to_numpy(resource_grid.subcarrier_spacing))
        away = np.where(np.isin(self.centres, used), abs(self.centres - fft_size // 2), np.inf)
        self.band = SubbandRows(
            spacing * (self.centres - self.centres[away.argmin()]), int(away.argmin())
        )
        self.offsets = spacing * (self._members - self.centres[:, None])

    def split(self, x: Tensor) -> Tensor:
        """[B, T, F, N] to [B, T, K, size, N]."""
        if self.size == 1:
            return ops.reshape(x, (-1, *x.shape[1:3], 1, x.shape[3]))
        return ops.take(x, self._members, axis=2)

    def join(self, x: Tensor) -> Tensor:
        """Undo ``split``."""
        x = ops.reshape(x, (-1, x.shape[1], self._members.size, x.shape[4]))
        return x if self.size == 1 else ops.take(x, self._places, axis=2)


def _middle(members: np.ndarray, used: np.ndarray) -> int:
    in_use = np.intersect1d(members, used)
    candidates = in_use if in_use.size else members
    return int(candidates[candidates.size // 2])
