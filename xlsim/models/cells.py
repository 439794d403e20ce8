"""Run the chain for the cells of a network. Cells that differ only in their poses are one batch.

The parts of a group's first cell do the work of all its C cells: each cell's users are moved to
where they would stand before the first one's array. For B drops, the batch has R = C B rows: those
of the first cell, then those of the second, and so on.

Shapes: U users in the network, M elements, and N places for the users of one cell.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xlsim.chain.couple import couple, leaked_power, received_power
from xlsim.chain.observe import observe
from xlsim.chain.transmission import transmit
from xlsim.core import ops
from xlsim.core.compiling import may_compile
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Key
from xlsim.core.traits import traits_of
from xlsim.estimation.attachment import Attachment
from xlsim.estimation.base import Report, exact
from xlsim.models.alike import signature
from xlsim.models.downlink import Downlink
from xlsim.scheduling.selector import Subset

_PLACES = 16  # a cell's users fill a multiple of this, so that few shapes are compiled


class CellState(NamedTuple):
    """The channels of a group of cells in one slot, and what the cells believe of them.

    Attributes:
        members: Each row's own users, gathered into N places.
        h_all: [R, U, M]: the true channel to all users of the network.
        h_own: [R, N, M]: the true channel to its own users. None if that is what it believes.
        belief: Of its own users.
        valid: [R] bool.
    """

    members: Subset
    h_all: Tensor
    h_own: Tensor | None
    belief: Report
    valid: Tensor

    @property
    def true_h(self) -> Tensor:
        """[R, N, M]: the true channel to its own users."""
        return self.belief.h if self.h_own is None else self.h_own


class Expectation(NamedTuple):
    """What the cells of a network expect of a slot. The fields are as in ``Budget``, for [B, U]."""

    interference: Any = None
    sinr_range: tuple[float, float] | None = None
    leakage: Any = None


class UserPowers(NamedTuple):
    """What some cells bring to each user of the network, each [B, U] float64.

    ``cell_interference`` is what they bring to the users of other cells. All other fields are for
    their own users, and zero for the rest. So the fields of all groups of cells add up.

    Attributes:
        planned_signal, planned_interference: What the cell expects, on the channel it believes.
        power: That of the user's beam.
        flagged: 1 or 0.
    """

    signal: Tensor
    intra_interference: Tensor
    inter_interference: Tensor
    cell_interference: Tensor
    planned_signal: Tensor
    planned_interference: Tensor
    power: Tensor
    tx_power: Tensor
    noise_power: Tensor
    time_share: Tensor
    flagged: Tensor

    def plus(self, other: "UserPowers") -> "UserPowers":
        return UserPowers(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class CellGroup:
    """Cells of a network that differ only in their poses.

    Attributes:
        numbers: Their places in the network.
        model: The first cell's.
        sites: [C, 1, 1, 3]: where their arrays stand.
    """

    def __init__(self, downlinks: Sequence[Downlink], numbers: list[int]) -> None:
        self.numbers = numbers
        self.model = downlinks[numbers[0]]
        self.channels = [downlinks[number].channel for number in numbers]
        arrays = [channel.array for channel in self.channels]
        self.sites = np.array([array.position for array in arrays])[:, None, None]
        self._turns = np.array([array.rotation @ arrays[0].rotation.T for array in arrays])

    def images(self, positions: Tensor, wrap: Any) -> Tensor:
        """[C, B, U, 3]: of the copies of each user [B, U, 3], the one nearest to each cell."""
        shifts = ops.convert([[0.0, 0.0, 0.0], *map(list, wrap or ())])
        legs = (positions - ops.convert(self.sites))[..., None, :] + shifts
        return positions + ops.take(shifts, ops.argmin(ops.sum(legs * legs, -1), -1), 0)

    def members(self, cell: Tensor) -> Subset:
        """The users of each row, for users who have joined the cells ``cell`` [B, U]."""
        num_places = cell.shape[1]
        numbers = ops.convert(self.numbers, "int32")[:, None, None]
        is_member = ops.reshape(cell == numbers, (-1, num_places))
        if ops.is_eager():
            most = max(int(ops.to_numpy(ops.max(ops.count(is_member)))), 1)
            step = _PLACES if may_compile(*self.model.scheme.layers()) else 1
            num_places = min(num_places, step * math.ceil(most / step))
        return Subset.of(is_member, num_places)

    def rows(self, x: Tensor) -> Tensor:
        """[B, ...] to [R, ...]: the same for each cell."""
        return ops.concatenate([x] * len(self.numbers), 0)

    def by_cell(self, x: Tensor) -> Tensor:
        """[R, ...] to [C, B, ...]."""
        return ops.reshape(x, (len(self.numbers), -1, *x.shape[1:]))

    def key(self, drops: Tensor, slot: Any) -> Key:
        """Where the rows stand in the simulation, for the ``drops`` [B]."""
        numbers = ops.convert(self.numbers, "int64")[:, None]
        cell = ops.reshape(ops.broadcast_to(numbers, (len(self.numbers), *ops.shape(drops))), (-1,))
        return Key(self.rows(drops), slot=slot, cell=cell)

    def observe(
        self,
        h: Tensor,
        h_sounded: Tensor,
        images: Tensor,
        members: Subset,
        attachment: Attachment,
        key: Key,
        compiles: bool,
    ) -> CellState:
        """The state with the channel ``h``, of cells that measured ``h_sounded`` at ``images``."""
        positions = self.before_first_array(images)
        if not self.model.estimators:
            belief = Report(h_sounded, positions).of_users(members.gather)
            h_own = None if h_sounded is h else members.gather(h)
            return CellState(members, h, h_own, belief, ops.full(ops.shape(h)[:1], True, "bool"))

        def estimate(h: Tensor, positions: Tensor, members: Subset, cell: Tensor, key: Key) -> Any:
            model, cells = self.model, attachment._replace(cell=self.rows(cell))
            truth = exact(h, positions)
            belief = observe(model.estimators, truth, key, model.array, model.noise, cells)
            belief = belief.of_users(members.gather)
            return {"belief": belief, "valid": ops.is_finite(ops.sum(ops.abs2(belief.h), (1, 2)))}

        layout = attachment.arrays, str(attachment.wrap)
        run = self.runner(estimate, self.model.estimators, compiles, layout)
        found = run(h_sounded, positions, members, attachment.cell, key)
        return CellState(members, h, members.gather(h), found["belief"], found["valid"])

    def in_small_basis(self, state: CellState) -> CellState:
        """The same state in an orthonormal basis of the believed channels, if the parts allow it.

        All beams then lie in that span, so a slot works on N entries of a user in place of M.
        """
        scheme = self.model.scheme
        is_allowed = traits_of(scheme.precoder, scheme.selector).basis_independent
        num_places, num_elements = state.belief.h.shape[1:]
        if (
            not is_allowed
            or getattr(scheme.precoder, "array", None)
            or 2 * num_places > num_elements
        ):
            return state
        # h^T = Q R, so h conj(Q) has the same inner products as h.
        basis = np.linalg.qr(ops.to_numpy(state.belief.h).mT).Q.conj()

        def project(h: Tensor) -> Tensor:
            return ops.convert(ops.to_numpy(h) @ basis)

        return state._replace(
            h_all=project(state.h_all),
            h_own=None if state.h_own is None else project(state.h_own),
            belief=state.belief._replace(h=project(state.belief.h)),
        )

    def transmit(
        self, state: CellState, weights: Tensor, expected: Expectation, key: Key
    ) -> tuple[UserPowers, Tensor]:
        """One slot of each cell, by the users' ``weights`` [B, U]. Also the valid drops [B]."""
        members, belief, h_own = state.members, state.belief, state.true_h

        def of_members(x: Any) -> Tensor | None:
            return None if x is None else members.gather(self.rows(ops.convert(x)))

        budget = self.model.budget(h_own)._replace(
            interference=of_members(expected.interference),
            sinr_range=expected.sinr_range,
            leakage=of_members(expected.leakage),
        )
        weights = members.gather(ops.keep(self.rows(weights), members.is_in))
        sent = transmit(self.model.scheme, h_own, belief, budget, key, weights=weights)

        received = planned = received_power(sent.effective, sent.power, sent.schedule.groups)
        if state.h_own is not None:
            believed = couple(belief.h, sent.beams, sent.schedule)
            planned = received_power(believed.effective, sent.power, sent.schedule.groups)
        leak = leaked_power(state.h_all, sent.beams, sent.power, sent.schedule)

        def of_own_users(x: Tensor) -> Tensor:
            x = ops.broadcast_to(ops.cast(x, "float64"), ops.shape(sent.power))
            return ops.sum(self.by_cell(members.scatter(x)), 0)

        powers = UserPowers(
            signal=of_own_users(received.signal),
            intra_interference=of_own_users(received.intra_interference),
            inter_interference=of_own_users(received.inter_interference),
            cell_interference=ops.sum(self.by_cell(ops.keep(leak, ~members.is_in)), 0),
            planned_signal=of_own_users(planned.signal),
            planned_interference=of_own_users(planned.interference),
            power=of_own_users(sent.power),
            tx_power=of_own_users(budget.tx_power),
            noise_power=of_own_users(budget.noise_power),
            time_share=of_own_users(sent.time_share),
            flagged=of_own_users(sent.flagged),
        )
        return powers, ops.all(self.by_cell(sent.valid & state.valid), 0)

    def best_signal(self, state: CellState) -> Tensor:
        """[B, U]: what each own user would receive with the whole power and array. 0 for others."""
        signal = self.model.tx_power * ops.cast(ops.energy(state.true_h), "float64")
        return ops.sum(self.by_cell(state.members.scatter(signal)), 0)

    def before_first_array(self, images: Tensor) -> Tensor:
        """[R, U, 3]: where each cell's users would stand if its array had the first one's pose."""
        if len(self.numbers) == 1:
            return images[0]
        legs = ops.reshape(images - ops.convert(self.sites), (len(self.numbers), -1, 3))
        turned = ops.matmul(legs, ops.convert(self._turns)) + ops.convert(self.sites[0])
        return ops.reshape(turned, (-1, images.shape[2], 3))

    def runner(
        self, function: Callable[..., Any], parts: list[Any], compiles: bool, *constants: Hashable
    ) -> Callable[..., Any]:
        """The function, compiled if that is wanted. The ``constants`` are what else it reads."""
        if not (compiles and ops.is_eager()):
            return function
        name = function.__name__, len(self.numbers)
        return self.model.cache.compiled(name, function, parts, (self.model.noise, *constants))


def group_cells(downlinks: Sequence[Downlink]) -> list[CellGroup]:
    """Sort a network's cells into groups of alike ones."""
    groups: dict[Hashable, list[int]] = {}
    for number, cell in enumerate(downlinks):
        scheme = cell.scheme
        parts = scheme.precoder, scheme.selector, scheme.scheduler, scheme.power_rule
        array = cell.array.changed(position=(0, 0, 0), orientation=(0, 0, 0))
        alike_in = array, cell.tx_power, cell.noise, signature(*parts, *cell.estimators)
        groups.setdefault(alike_in, []).append(number)
    return [CellGroup(downlinks, numbers) for numbers in groups.values()]
