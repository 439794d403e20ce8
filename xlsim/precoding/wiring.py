"""How the RF chains of a hybrid precoder reach the elements, through their delay lines."""

from typing import NamedTuple

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.core.units import SPEED_OF_LIGHT

_DECIMALS = 9  # of a metre: places that agree to so many count as equal


def tiles(places: np.ndarray, count: int) -> np.ndarray:
    """[N]: which of ``count`` compact parts each place [N, 3] is in, by halving the longer side."""
    if count == 1:
        return np.zeros(len(places), int)
    shortest_first = np.argsort(np.ptp(places, axis=0).round(_DECIMALS), kind="stable")
    order = np.lexsort(places.round(_DECIMALS).T[shortest_first])  # the last key counts most
    num_lower = count // 2
    lower, upper = np.split(order, [len(order) * num_lower // count])
    labels = np.empty(len(places), int)
    labels[lower] = tiles(places[lower], num_lower)
    labels[upper] = num_lower + tiles(places[upper], count - num_lower)
    return labels


class Wiring(NamedTuple):
    """How C chains, each with L delay lines, reach the M elements.

    Attributes:
        reaches: [C, M] bool.
        line: [C, M]: the line before each phase shifter, counted over all chains.
        centres: [C, L, 3]: of the elements behind each line, in the array's frame.
    """

    reaches: np.ndarray
    line: np.ndarray
    centres: np.ndarray

    @classmethod
    def of(
        cls, places: np.ndarray, polarizations: int, num_chains: int, num_lines: int, is_full: bool
    ) -> "Wiring":
        """All chains reach all ``places`` [N, 3] if ``is_full``. Else each has a sub-array."""
        num_subarrays = 1 if is_full else num_chains
        if num_subarrays * num_lines > len(places):
            raise ValueError(
                f"{num_subarrays} sub-array(s) of {num_lines} delay line(s) need as many elements, "
                f"but the array has {len(places)}"
            )
        subarray_of_place = tiles(places, num_subarrays)
        line_of_place = np.zeros(len(places), int)
        centres = np.zeros((num_subarrays, num_lines, 3))
        for subarray in range(num_subarrays):
            is_inside = subarray_of_place == subarray
            own_places = places[is_inside]
            lines = tiles(own_places, num_lines)
            line_of_place[is_inside] = lines
            centres[subarray] = [own_places[lines == x].mean(axis=0) for x in range(num_lines)]

        chains = np.arange(num_chains)
        subarray_of_chain = np.zeros(num_chains, int) if is_full else chains
        return cls(
            reaches=np.tile(subarray_of_place == subarray_of_chain[:, None], polarizations),
            line=np.tile(num_lines * chains[:, None] + line_of_place, polarizations),
            centres=centres[subarray_of_chain],
        )

    def extra_paths(self, positions: Tensor) -> Tensor:
        """[B, C L] in metres: how much farther each line is from its chain's user than the origin.

        ``positions`` [B, C, 3] are those of each chain's user, in the array's frame.
        """
        num_chains, num_lines, _ = self.centres.shape
        from_origin = positions[:, :, None]
        from_line = from_origin - ops.convert(self.centres)
        return ops.reshape(_length(from_line) - _length(from_origin), (-1, num_chains * num_lines))

    def delayed(self, rows: Tensor, extra_paths: Tensor, hertz: Tensor) -> Tensor:
        """The analog beams ``rows`` [..., C, M], so many ``hertz`` away from their frequency.

        Each line turns the phase of its elements by ``2 pi hertz extra_path / c``.
        """
        turned = ops.phasor(extra_paths * hertz / SPEED_OF_LIGHT, ops.real_dtype(rows))
        return ops.times(rows, ops.take(turned, self.line, -1))


def _length(vectors: Tensor) -> Tensor:
    return ops.root(ops.sum(vectors * vectors, -1))
