"""Several cells that interfere."""

import functools
from collections.abc import Sequence
from typing import Any

from xlsim.chain.score import score
from xlsim.chain.transmission import as_results
from xlsim.core import checks, ops, tensors
from xlsim.core.compiling import Cache
from xlsim.core.layer import Model
from xlsim.core.ops import Tensor
from xlsim.core.randomness import DropCounter
from xlsim.core.traits import EVERY_CLAIM, traits_of
from xlsim.estimation.attachment import Attachment
from xlsim.geometry.siting import in_network
from xlsim.models import plausibility
from xlsim.models.cells import CellGroup, CellState, Expectation, UserPowers, group_cells
from xlsim.models.downlink import Downlink
from xlsim.models.drops import NetworkDrops, strongest_cell
from xlsim.models.group_links import group_links
from xlsim.scheduling.selector import checked_weights

MAX_CELLS = 2047  # so that a key's fields fit into 64 bits

POWERS = ("signal", "intra_interference", "inter_interference", "cell_interference", "power")


class Network(Model):
    """Base stations that share a band. Each serves its own users, and disturbs all others.

    A user's SINR is that of its own cell's ``Downlink``, with one more term:

        sinr = signal / (own cell's interference + cell_interference + noise_power)

    ``cell_interference`` is the power of the beams that all other cells really send, each through
    its own channel to the user. A cell's estimators see all users of the network, so that pilots
    may be reused across it.

    Args:
        downlinks: One for each cell, each with a channel whose array has its pose in the site.
        wrap: Shifts [N, 3] in metres by which the network repeats. A cell meets the copy of a user
            that is nearest to it.

    Reference:
        3GPP TR 38.901, clause 7.8, for wrap-around and attachment.

    Example:
        >>> import xlsim
        >>> arrays = xlsim.Sites([[0, 0, 0], [0, 50, 0]]).arrays(xlsim.URA(4, 4, "2 GHz"))
        >>> cells = [xlsim.Downlink(xlsim.NearFieldChannel(x), xlsim.ZF()) for x in arrays]
        >>> out = xlsim.Network(cells)([[[9, 40, 0], [9, 5, 0]]])
        >>> xlsim.to_numpy(out["cell"]).tolist()
        [[1, 0]]
    """

    traits = EVERY_CLAIM  # so its cells alone decide

    def __init__(self, downlinks: Sequence[Downlink], wrap: Any = None, **kwargs: Any) -> None:
        cells = _checked_cells(downlinks)
        precision = plausibility.agreed(
            "precision", cells, kwargs.pop("precision", None), "Network"
        )
        arrays = {name: cell.array for name, cell in cells.items()}
        plausibility.agreed("carrier_frequency", arrays, owner="Network")
        super().__init__(precision, **kwargs)
        self.downlinks = list(downlinks)
        if wrap is not None:
            wrap = ops.to_numpy(
                tensors.shaped("wrap", wrap, "float64", shifts=None, xyz=3)
            ).tolist()
        self.wrap = wrap
        self.counter = DropCounter()
        self.cache = Cache()
        self.compilable = traits_of(*downlinks).compilable
        plausibility.warn_of_odd_cells(self.downlinks)
        self.built = True

    def call(
        self,
        positions: Any,
        cells: Any = None,
        *,
        weights: Any = None,
        first_drop: Any = None,
        interference: Any = None,
    ) -> dict[str, Tensor]:
        """Score one slot of a batch of drops.

        Args:
            positions: [B, U, 3] in the site, in metres.
            cells: [B, U] or [U]: the cell of each user. None: that from which the most power
                reaches it on average, without fast fading; of equal ones, the nearest.
            weights: [B, U], for the cells' selectors. A user with 0 is not served.
            first_drop: The number of the first drop, for the random parts. None: the next ones.
            interference: [B, U] in watts: what selectors, precoders and power rules expect from
                other cells, such as the ``cell_interference`` of an earlier call. None: nothing.

        Returns:
            [B, U]: ``sinr``, ``rate`` (bit/s/Hz), ``cell``, and ``cell_interference`` from all
            other cells; and as from ``Downlink``, ``signal``, ``intra_interference``,
            ``inter_interference``, ``power``, ``time_share``, ``served`` and ``flagged``.
            [B, C]: ``cell_rate``. [B]: ``sum_rate`` and ``valid``.
        """
        if weights is not None and not any(cell.selector for cell in self.downlinks):
            raise ValueError("weights have no effect without a selector; give the cells one")
        drops = self.attach(positions, cells, first_drop)
        weights, valid = checked_weights(weights, drops.cell)
        if interference is not None:
            interference = tensors.per_user("interference", interference, drops.cell)
            valid &= tensors.require_power("interference", interference)
        expected = Expectation(interference)
        slot = self.send(drops.groups, drops.observe(), drops.numbers, weights, expected)
        valid &= slot["valid"] & drops.valid

        real = {name: slot[name] for name in ("sinr", "rate", *POWERS, "time_share")}
        is_in_cell = drops.cell[:, None, :] == ops.arange(drops.num_cells)[:, None]
        real["cell_rate"] = ops.sum(ops.keep(slot["rate"][:, None, :], is_in_cell), -1)
        real["sum_rate"] = ops.sum(slot["rate"], -1)
        return {
            **as_results(real, self.real_dtype, valid),
            "cell": drops.cell,
            "served": slot["time_share"] > 0,
            "flagged": (slot["flagged"] > 0) | ~valid[:, None],
            "valid": valid,
        }

    @ops.entry
    def mean_gain(self, positions: Any, first_drop: Any = None) -> Tensor:
        """[B, C, U] float64: each cell's ``Channel.mean_gain``, with wrap-around."""
        positions = tensors.as_positions(positions)
        numbers = self.counter(ops.shape(positions)[0], first_drop)
        gains: dict[int, Tensor] = {}
        with in_network(len(self.downlinks) > 1):
            for group in group_cells(self.downlinks):
                rows = group_links(group, positions, self.wrap, numbers, compiles=False).mean_gain()
                gains.update(zip(group.numbers, ops.unstack(group.by_cell(rows)), strict=True))
        return ops.stack([gains[cell] for cell in range(len(gains))], 1)

    @ops.entry
    def attach(
        self, positions: Any, cells: Any, first_drop: Any, h: Any = None, compiles: bool = False
    ) -> NetworkDrops:
        """Find the users' channels and cells. ``h`` is ``channels()`` of the same drops."""
        positions = tensors.as_positions(positions)
        valid = tensors.require_finite("positions", positions)
        numbers = self.counter(ops.shape(positions)[0], first_drop)
        groups = group_cells(self.downlinks)
        with in_network(len(self.downlinks) > 1):
            links = [group_links(x, positions, self.wrap, numbers, compiles) for x in groups]
            if h is None:
                h = [x.response() for x in links]
            else:
                h = [self._given_rows(h, group, positions) for group in groups]
            if cells is None:
                cell = strongest_cell(links, h)
            else:
                cell, fits = self._given_cells(cells, positions)
                valid &= fits
        for group, channel in zip(groups, h, strict=True):
            if group.model.noise_power is None:
                plausibility.warn_of_path_loss(channel)
        attachment = Attachment(cell, tuple(x.array for x in self.downlinks), self.wrap)
        members = [group.members(cell) for group in groups]
        return NetworkDrops(numbers, links, h, members, attachment, valid, compiles)

    @ops.entry
    def send(
        self,
        groups: Sequence[CellGroup],
        states: Sequence[CellState],
        drops: Tensor,
        weights: Any,
        expected: Expectation,
        slot: Any = None,
    ) -> dict[str, Tensor]:
        """One slot of all cells.

        Returns:
            The fields of ``UserPowers``, ``sinr`` and ``rate``, all [B, U] float64, and ``valid``.
        """
        weights = ops.convert(weights)
        each = [
            group.transmit(state, weights, expected, group.key(drops, slot))
            for group, state in zip(groups, states, strict=True)
        ]
        powers = functools.reduce(UserPowers.plus, (powers for powers, _ in each))
        valid = ops.all(ops.stack([valid for _, valid in each], 0), 0)
        disturbance = powers.intra_interference + powers.inter_interference
        disturbance += powers.cell_interference
        scored = score(
            powers.signal, disturbance, powers.noise_power, powers.time_share, self.real_dtype
        )
        return {**powers._asdict(), **scored._asdict(), "valid": valid}

    def _given_rows(self, h: Sequence[Any], group: CellGroup, positions: Tensor) -> Tensor:
        """[C B, U, M]: a group's share of the channels that the caller has given."""
        if len(h) != len(self.downlinks):
            raise ValueError(
                f"h must list the channels of {len(self.downlinks)} cells, got {len(h)}"
            )
        drops, users, _ = positions.shape
        sizes = {"drops": drops, "users": users, "elements": group.model.array.num_elements}
        each = [tensors.shaped("h", h[x], self.complex_dtype, **sizes) for x in group.numbers]
        return ops.concatenate(each, 0)

    def _given_cells(self, cells: Any, positions: Tensor) -> tuple[Tensor, Tensor]:
        """[B, U] int32, and the drops [B] in which all are cells of this network."""
        cells = tensors.per_user("cells", cells, positions)
        last = len(self.downlinks) - 1
        exists = (cells >= 0) & (cells <= last) & (cells == ops.floor(cells))
        valid = ops.require(exists, f"cells must be integers from 0 to {last}", cells)
        return ops.cast(cells, "int32"), valid


def _checked_cells(downlinks: Any) -> dict[str, Downlink]:
    """The cells by the names that messages give them."""
    if not (isinstance(downlinks, list | tuple) and 1 <= len(downlinks) <= MAX_CELLS):
        raise ValueError(f"downlinks must list 1 to {MAX_CELLS} Downlinks, got {downlinks!r:.80}")
    cells = {f"cell {number}": cell for number, cell in enumerate(downlinks)}
    for name, cell in cells.items():
        checks.instance(name, cell, Downlink)
        if getattr(cell.channel, "array", None) is None:
            raise ValueError(f"{name} of a Network needs a channel, with its array")
    return cells
