"""Several cells that interfere."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xlsim.core import checks, ops, tensors
from xlsim.core.compiling import Cache
from xlsim.core.layer import Model
from xlsim.core.ops import Tensor
from xlsim.core.randomness import DropCounter
from xlsim.core.traits import Traits
from xlsim.geometry.angles import length
from xlsim.geometry.siting import in_network
from xlsim.models.cells import Cells, View, alike
from xlsim.models.downlink import Downlink, agreed, warn_of_path_loss
from xlsim.scheduling.selector import Subset, checked_weights

MAX_CELLS = 2047  # so that the numbers of their drops fit 64 bits

_TIE = 1e-4  # cells whose strengths are closer count as equal
_PLACES = 16  # a cell's users fill a multiple of this, so that few shapes are compiled


class Drop(NamedTuple):
    """Users that have joined their cells. The lists have an entry for each group of alike cells.

    Attributes:
        numbers: [B] int64.
        images: [C, B, U, 3]: the users' places, or with wrap-around those nearest to each cell.
        h: [C B, U, M].
        members: The users of those cells.
        cell: [B, U] int32.
        valid: [B] bool.
    """

    numbers: Tensor
    groups: list[Cells]
    images: list[Tensor]
    h: list[Tensor]
    members: list[Subset]
    cell: Tensor
    valid: Tensor

    def channels(self) -> list[Tensor]:
        """[B, U, M] of each cell."""
        each = [
            ops.reshape(h, (len(x.numbers), -1, *h.shape[1:]))
            for x, h in zip(self.groups, self.h, strict=True)
        ]
        found = {
            n: h[i] for x, h in zip(self.groups, each, strict=True) for i, n in enumerate(x.numbers)
        }
        return [found[number] for number in sorted(found)]

    def moved(self, shifts: Any, is_fast: bool) -> list[Tensor]:
        """``h`` after the users have moved by ``shifts`` [B, U, 3]."""
        with in_network(sum(len(x.numbers) for x in self.groups) > 1):
            pairs = zip(self.groups, self.images, strict=True)
            return [x.channel(at, ops.convert(shifts), self.numbers, is_fast) for x, at in pairs]

    def look(
        self,
        slot: int = 0,
        h: Any = None,
        seen: Any = None,
        shifts: Any = 0.0,
        is_fast: bool = False,
    ) -> list[View]:
        """What the groups have, ``h``, and believe: they measured ``seen`` after ``shifts``."""
        h, shifts = h or self.h, ops.convert(shifts, "float64")
        each = zip(self.groups, h, seen or h, self.images, self.members, strict=True)
        return [
            group.look(now, then, at + shifts, members, group.drops(self.numbers, slot), is_fast)
            for group, now, then, at, members in each
        ]


class Network(Model):
    """Base stations that share a band. Each serves its own users, and disturbs all others.

    The interference is that of the beams that a cell really sends, through its own channel. A
    cell's estimators see all users of the network, so pilots are reused across it.

    Args:
        downlinks: One for each cell, each with a channel whose array has its pose in the site.
        wrap: Shifts [N, 3] by which the network repeats. A cell meets a user's nearest image.
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def __init__(self, downlinks: Sequence[Downlink], wrap: Any = None, **kwargs: Any) -> None:
        if not (isinstance(downlinks, list | tuple) and 1 <= len(downlinks) <= MAX_CELLS):
            raise ValueError(
                f"downlinks must list 1 to {MAX_CELLS} Downlinks, got {downlinks!r:.80}"
            )
        cells = {f"cell {number}": x for number, x in enumerate(downlinks)}
        for name, downlink in cells.items():
            if getattr(checks.instance(name, downlink, Downlink).channel, "array", None) is None:
                raise ValueError(f"{name} of a Network needs a channel, with its array")
        precision = agreed("precision", cells, kwargs.pop("precision", None), "Network")
        agreed("carrier_frequency", {k: x.array for k, x in cells.items()}, None, "Network")
        super().__init__(precision, **kwargs)
        self.downlinks = list(downlinks)
        self.wrap = wrap
        if wrap is not None:
            self.wrap = ops.to_numpy(
                tensors.shaped("wrap", wrap, "float64", shifts=None, xyz=3)
            ).tolist()
        self.counter, self.kept = DropCounter(), Cache()
        self.compilable = all(x.compilable for x in downlinks)
        _warn_of_odd_cells(self.downlinks)
        self.built = True

    def call(
        self, positions: Any, cells: Any = None, *, weights: Any = None, first_drop: Any = None
    ) -> dict[str, Tensor]:
        """Score one slot of a batch of drops.

        Args:
            positions: [B, U, 3] in the site, in metres.
            cells: [B, U] or [U]: the cell of each user. None: that from which the most power
                reaches it, summed over the elements; of equal ones, the nearest.
            weights: [B, U], for the cells' selectors. A user with 0 is not served.
            first_drop: The number of the first drop, for the random parts. None: the next ones.

        Returns:
            [B, U]: ``sinr``, ``rate`` (bit/s/Hz), ``cell``, and ``cell_interference`` from all
            other cells; and as from ``Downlink``, ``signal``, ``intra_interference``,
            ``inter_interference``, ``power``, ``served`` and ``flagged``. [B, C]: ``cell_rate``.
            [B]: ``sum_rate`` and ``valid``.
        """
        if weights is not None and not any(x.selector for x in self.downlinks):
            raise ValueError("weights have no effect without a selector; give the cells one")
        drop = self.attach(positions, cells, first_drop)
        weights, valid = checked_weights(weights, drop.cell)
        found = self.send(drop.groups, drop.look(), drop.numbers, weights, 0 * weights)
        valid &= found["valid"] & drop.valid
        is_in = drop.cell[:, None, :] == ops.arange(len(self.downlinks))[:, None]
        found["cell_rate"] = ops.sum(ops.keep(found["rate"][:, None, :], is_in), -1)
        found["sum_rate"] = ops.sum(found["rate"], -1)
        real = (
            *("sinr", "rate", "signal", "intra_interference", "inter_interference"),
            *("cell_interference", "power", "cell_rate", "sum_rate"),
        )
        return {
            name: ops.set_nan(ops.cast(found[name], self.real_dtype), valid) for name in real
        } | {
            "cell": drop.cell,
            "served": found["time_share"] > 0,
            "flagged": (found["flagged"] > 0) | ~valid[:, None],
            "valid": valid,
        }

    @ops.entry
    def attach(
        self, positions: Any, cells: Any, first_drop: Any, h: Any = None, is_fast: bool = False
    ) -> Drop:
        """Find each user's cell. ``h`` is ``channels()`` of an earlier drop of the same users."""
        positions, groups = tensors.as_positions(positions), alike(self.downlinks)
        numbers, count = self.counter(ops.shape(positions)[0], first_drop), len(self.downlinks)
        valid = tensors.require_finite("positions", positions)
        images = [x.images(positions, self.wrap) for x in groups]
        with in_network(count > 1):
            h = [
                group.channel(at, None, numbers, is_fast)
                if h is None
                else self._rows(h, group, positions)
                for group, at in zip(groups, images, strict=True)
            ]
        for group, channel in zip(groups, h, strict=True):
            if group.model.noise_power is None:
                warn_of_path_loss(channel)
        if cells is None:
            cell = _strongest(groups, h, images)
        else:
            given = tensors.per_user("cells", cells, positions)
            fits = (given >= 0) & (given < count) & (given == ops.floor(given))
            valid &= ops.require(fits, f"cells must be integers from 0 to {count - 1}", given)
            cell = ops.cast(given, "int32")
        return Drop(numbers, groups, images, h, [_members(x, cell) for x in groups], cell, valid)

    @ops.entry
    def send(
        self,
        groups: list[Cells],
        views: list[View],
        drops: Tensor,
        weights: Any,
        outside: Any,
        slot: Any = 0,
    ) -> dict[str, Tensor]:
        """One slot of all cells, in float64. They expect the interference ``outside`` [B, U]."""
        given = ops.convert(weights), ops.convert(outside)
        first, *rest = (
            group.send(view, *given, group.drops(drops, slot))
            for group, view in zip(groups, views, strict=True)
        )
        found = {k: sum((x[k] for x in rest), first[k]) for k in first if k != "valid"}
        found["valid"] = ops.all(ops.stack([x["valid"] for x in (first, *rest)], 0), 0)
        found["cell_interference"] = found.pop("leak")
        names = "intra_interference", "inter_interference", "cell_interference", "noise_power"
        floor = float(np.finfo(self.real_dtype).eps) ** 2 * found["signal"]
        found["sinr"] = ops.ratio(found["signal"], ops.maximum(sum(found[x] for x in names), floor))
        return found | {"rate": found["time_share"] * ops.log1p(found["sinr"]) / math.log(2)}

    def _rows(self, h: list[Any], group: Cells, positions: Tensor) -> Tensor:
        sizes = dict(zip(("drops", "users"), positions.shape, strict=False))
        sizes["elements"] = group.model.array.num_elements
        if len(h) != len(self.downlinks):
            raise ValueError(
                f"h must list the channels of {len(self.downlinks)} cells, got {len(h)}"
            )
        each = [tensors.shaped("h", h[x], self.complex_dtype, **sizes) for x in group.numbers]
        return ops.concatenate(each, 0)


def _strongest(groups: list[Cells], h: list[Tensor], images: list[Tensor]) -> Tensor:
    strengths, distances = [], []
    for group, x, at in zip(groups, h, images, strict=True):
        power = ops.cast(ops.energy(x), "float64") * group.model.tx_power
        strengths.append(ops.reshape(power, (len(group.numbers), -1, x.shape[1])))
        distances.append(length(at - ops.convert(group.sites)))
    order = np.argsort([number for group in groups for number in group.numbers])
    strength, distance = (ops.take(ops.concatenate(x, 0), order, 0) for x in (strengths, distances))
    is_best = strength >= (1 - _TIE) * ops.max(strength, 0)
    return ops.argmin(ops.where(is_best, distance, math.inf), 0)


def _members(group: Cells, cell: Tensor) -> Subset:
    size = cell.shape[1]
    is_in = ops.reshape(cell == ops.convert(group.numbers, "int32")[:, None, None], (-1, size))
    if ops.is_eager():
        most = max(int(ops.to_numpy(ops.max(ops.count(is_in)))), 1)
        size = min(size, _PLACES * math.ceil(most / _PLACES))
    return Subset.of(is_in, size)


def _warn_of_odd_cells(downlinks: list[Downlink]) -> None:
    if len(downlinks) == 1:
        return
    poses = [(x.array.position, x.array.orientation) for x in downlinks]
    if len(set(poses)) < len(poses):
        checks.warn("two cells' arrays have one position and orientation; give each its pose")
    if any(getattr(x.scheduler, "orthogonal", False) for x in downlinks):
        checks.warn(
            "a cell with orthogonal slots disturbs the others by its mean over those slots, which "
            "understates their rates where one slot's beams hit them far more than another's"
        )
    sites: dict[Any, Any] = {}
    for channel in (x.channel for x in downlinks if getattr(x.channel, "is_random", False)):
        for seed in channel.seeds():
            if sites.setdefault(seed, channel.array.position) != channel.array.position:
                checks.warn(
                    "channels at two sites have one seed, so their fading is alike; change one"
                )
