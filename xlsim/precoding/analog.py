"""The settings of an analog network. Its beams are rows [B, C, M], one for each of C chains."""

from typing import NamedTuple

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation import spherical
from xlsim.estimation.aperture import Aperture

_TIE = 1e-4  # scores that differ by less than this share are equal, and the first one wins


class Turns(NamedTuple):
    """The order in which the served users take chains, round after round.

    It follows from their channels, so the order in which they are listed does not matter.

    Attributes:
        users: [B, C]: who has each turn.
        of_chain: [B, C]: the turn of each chain, if chain u is the first of user u.
        count: [B, 1]: the users that are served. They come first in the batch.
    """

    users: Tensor
    of_chain: Tensor
    count: Tensor

    @classmethod
    def of(cls, h: Tensor, served: Tensor, num_chains: int) -> "Turns":
        slope = ops.matmul(h[:, :, None, 1:], ops.conj(h[:, :, None, :-1]), transpose_b=True)
        slope = ops.atan2(ops.imag(slope), ops.real(slope))[..., 0, 0]
        ranks = ops.ranks(ops.where(served, slope, np.inf))
        count, chains = ops.count(served)[:, None], ops.arange(num_chains)
        is_next = ranks[:, None, :] == (chains % ops.maximum(count, 1))[..., None]
        own = ops.take(ranks, np.minimum(np.arange(num_chains), h.shape[1] - 1), 1)
        users = ops.argmin(ops.cast(~is_next, "int32"), -1)
        return cls(users, ops.where(chains < count, own, chains), count)

    def choose(self, scores: Tensor) -> Tensor:
        """[B, C]: at each turn, the best free option by its user's ``scores`` [B, U, G] >= 0."""
        chains, options = ops.arange(self.users.shape[1]), ops.arange(scores.shape[2])

        def take(turn: Tensor, picks: Tensor, is_free: Tensor) -> tuple[Tensor, Tensor]:
            own = ops.take_per_drop(scores, ops.take(self.users, turn, 1)[:, None])[:, 0]
            best = ops.first_best(ops.where(is_free, own, -1.0), _TIE)[:, None]
            return ops.where(chains == turn, best, picks), is_free & (options != best)

        is_free = ops.full((ops.shape(scores)[0], scores.shape[2]), True, "bool")
        return ops.repeat(self.users.shape[1], take, (0 * self.users, is_free))[0]


def shifters(z: Tensor, bits: int | None) -> Tensor:
    """The phases of ``z`` at unit modulus, rounded to so many bits. Zero gives 1."""
    if bits is None:
        size = ops.abs2(z)
        z = ops.scale(z, ops.inverse_root(size))
        return ops.complex(ops.where(size != 0, ops.real(z), 1.0), ops.imag(z))
    z, levels = ops.stop_gradient(z), 2**bits
    # A codebook has phases that lie just between two levels; rounding must not decide those.
    level = ops.floor(ops.atan2(ops.imag(z), ops.real(z)) / (2 * np.pi) * levels + 0.501)
    return ops.phasor(level / levels, ops.real_dtype(z))


def pairs(wanted: Tensor, is_first: Tensor, is_second: Tensor, bits: int | None) -> Tensor:
    """Phase shifters for ``wanted``. The two chains of a pair add up to it, amplitudes and all."""
    size = ops.abs2(wanted)
    largest = ops.max(size, -1, keepdims=True)
    share = ops.where((is_first | is_second)[..., None], ops.ratio(size, largest), 1.0)
    apart = ops.complex(ops.root(share), ops.root(1 - share))
    first = shifters(ops.times(shifters(wanted, None), apart), bits)
    second = shifters(ops.scale(wanted, 2 * ops.inverse_root(largest)) - first, bits)
    return ops.keep(first, ~is_second[..., None]) + ops.keep(second, is_second[..., None])


class Codebook(NamedTuple):
    """The beams that are matched to the waves ``cells`` [G, D + 1]."""

    whole: Aperture
    cells: np.ndarray

    def _waves(self, cells: Tensor) -> Tensor:
        return spherical.response(spherical.centred(cells), self.whole.points)

    def scores(self, h: Tensor) -> Tensor:
        """[B, N, G]: the power that each beam brings to ``h`` [B, N, M], by polarisation."""
        (cells,) = ops.materialise(ops.convert(self.cells, ops.real_dtype(h)))
        (atoms,) = ops.materialise(ops.as_real(self._waves(cells[None])[0]))
        rows = ops.reshape(ops.stop_gradient(h), (-1, h.shape[2]))
        ports = (ops.keep(rows, ops.convert(port > 0)) for port in self.whole.ports.T)
        power = sum(ops.matched_power(x, atoms) for x in ports)
        return ops.reshape(power, (-1, h.shape[1], len(self.cells)))

    def beams(self, picks: Tensor, h: Tensor) -> Tensor:
        """The beams ``picks`` [B, C]. A second polarisation is put in phase for ``h`` [B, C, M]."""
        rows = ops.conj(self._waves(ops.take(ops.convert(self.cells, ops.real_dtype(h)), picks, 0)))
        if self.whole.ports.shape[1] == 1:
            return rows
        gains = spherical.port_sums(ops.times(rows, h), self.whole)
        turn = shifters(ops.times(ops.conj(gains), gains[..., :1]), None)
        return ops.times(rows, spherical.to_elements(turn, self.whole))


def tiles(places: np.ndarray, count: int) -> np.ndarray:
    """[N]: which of ``count`` compact parts each place [N, 3] is in, by halving the longer side."""
    if count == 1:
        return np.zeros(len(places), int)
    axes = np.argsort(np.ptp(places, axis=0).round(9), kind="stable")
    order, half = np.lexsort(places.round(9).T[axes]), count // 2
    low, high = np.split(order, [len(order) * half // count])
    labels = np.empty(len(places), int)
    labels[low], labels[high] = tiles(places[low], half), half + tiles(places[high], count - half)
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
    def of(cls, places: np.ndarray, ports: int, chains: int, lines: int, is_full: bool) -> "Wiring":
        parts = 1 if is_full else chains
        if parts * lines > len(places):
            raise ValueError(
                f"{parts} sub-array(s) of {lines} delay line(s) need as many elements, but the "
                f"array has {len(places)}"
            )
        part, line = tiles(places, parts), np.zeros(len(places), int)
        centres = np.zeros((parts, lines, 3))
        for index in range(parts):
            own = places[part == index]
            line[part == index] = labels = tiles(own, lines)
            centres[index] = [own[labels == x].mean(axis=0) for x in range(lines)]
        each = np.arange(chains)[:, None]
        reaches, line = (np.tile(x, ports) for x in (part == each % parts, lines * each + line))
        return cls(reaches, line, centres[each[:, 0] % parts])

    def leads(self, positions: Tensor) -> Tensor:
        """[B, C L]: how much farther than the array's origin each line is from its chain's user."""
        legs = positions[:, :, None] - ops.convert(self.centres)
        far, usual = (ops.root(ops.sum(x * x, -1)) for x in (legs, positions[:, :, None]))
        return ops.reshape(far - usual, (-1, self.centres.size // 3))
