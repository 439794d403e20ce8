"""A batch of drops in a network: the users' channels to every cell, and the cells they join."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation.attachment import Attachment
from xlsim.geometry.angles import length
from xlsim.geometry.siting import in_network
from xlsim.models.cells import CellGroup, CellState
from xlsim.models.group_links import GroupLinks
from xlsim.scheduling.selector import Subset

_TIE = 1e-4  # cells whose received powers differ by a smaller share count as equal


@dataclass(frozen=True)
class NetworkDrops:
    """Users who have joined their cells. Each list has an entry for each group of alike cells.

    Attributes:
        numbers: [B] int64: those of the drops.
        h: [C B, U, M].
        members: The users of each row of ``h``.
        valid: [B] bool.
        compiles: Whether the work on these drops is long enough to be worth compiling.
    """

    numbers: Tensor
    links: list[GroupLinks]
    h: list[Tensor]
    members: list[Subset]
    attachment: Attachment
    valid: Tensor
    compiles: bool

    @property
    def cell(self) -> Tensor:
        """[B, U] int32."""
        return self.attachment.cell

    @property
    def groups(self) -> list[CellGroup]:
        return [links.group for links in self.links]

    @property
    def num_cells(self) -> int:
        return len(self.attachment.arrays)

    def channels(self) -> list[Tensor]:
        """[B, U, M] of each cell."""
        found: dict[int, Tensor] = {}
        for group, h in zip(self.groups, self.h, strict=True):
            found.update(zip(group.numbers, ops.unstack(group.by_cell(h)), strict=True))
        return [found[number] for number in range(self.num_cells)]

    def moved(self, shifts: Any) -> list[Tensor]:
        """``h`` after the users have moved by ``shifts`` [B, U, 3]."""
        with in_network(self.num_cells > 1):
            return [links.response(ops.convert(shifts)) for links in self.links]

    def observe(
        self, slot: Any = None, h: Any = None, h_sounded: Any = None, shifts: Any = 0.0
    ) -> list[CellState]:
        """What each group has and believes in a slot.

        Args:
            h: The true channels. None: those of the drop.
            h_sounded: The channels when they were measured. None: ``h``.
            shifts: [B, U, 3]: how far the users had moved by then.
        """
        h = h or self.h
        h_sounded = h_sounded or h
        shifts = ops.convert(shifts, "float64")
        return [
            group.observe(
                h[index],
                h_sounded[index],
                self.links[index].images + shifts,
                self.members[index],
                self.attachment,
                group.key(self.numbers, slot),
                self.compiles,
            )
            for index, group in enumerate(self.groups)
        ]

    def best_signal(self, states: Sequence[CellState]) -> np.ndarray:
        """[B, U]: what each user would receive if its cell served it alone."""
        pairs = zip(self.groups, states, strict=True)
        return np.sum([ops.to_numpy(group.best_signal(state)) for group, state in pairs], 0)

    def noise_power(self) -> np.ndarray:
        """[B, U]: that of each user's cell."""
        by_cell = np.zeros(self.num_cells)
        for group in self.groups:
            by_cell[group.numbers] = group.model.noise
        return by_cell[ops.to_numpy(self.cell)]


def strongest_cell(all_links: Sequence[GroupLinks], channels: Sequence[Tensor]) -> Tensor:
    """[B, U]: the cell from which the most mean power reaches each user.

    Of equal ones it is the nearest. ``channels`` has the response [C B, U, M] of each group.
    """
    numbers = [number for links in all_links for number in links.group.numbers]
    if len(numbers) == 1:
        return ops.full(ops.shape(channels[0])[:2], 0, "int32")
    powers, distances = [], []
    for links, h in zip(all_links, channels, strict=True):
        group = links.group
        powers.append(group.model.tx_power * group.by_cell(links.mean_gain(h)))
        distances.append(length(links.images - ops.convert(group.sites)))
    in_cell_order = np.argsort(numbers)
    power = ops.take(ops.concatenate(powers, 0), in_cell_order, 0)
    distance = ops.take(ops.concatenate(distances, 0), in_cell_order, 0)
    is_strongest = power >= (1 - _TIE) * ops.max(power, 0)
    return ops.argmin(ops.where(is_strongest, distance, math.inf), 0)
