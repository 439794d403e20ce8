"""Cells whose schemes differ only in their poses, computed as one batch.

The first cell's ``Downlink`` does the work of all: each one's users are moved to where they would
stand before its array. A batch has the rows of the first cell, then of the second, and so on.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import keras
import numpy as np

from xlsim.core import ops
from xlsim.core.layer import is_built_in
from xlsim.core.metrics import link_metrics
from xlsim.core.ops import Tensor
from xlsim.core.units import PAPER_NOISE_POWER
from xlsim.estimation.base import Report
from xlsim.geometry.base import ZEROS, AntennaArray
from xlsim.models.downlink import Downlink
from xlsim.scheduling.selector import Subset

# Between the numbers that one drop has in two slots, and in two cells.
SLOT_STRIDE, CELL_STRIDE = 2**32, 2**52


class View(NamedTuple):
    """What R rows of cells have and believe, with their own users gathered into N places.

    Attributes:
        members: Their own users.
        h: [R, U, M], to all users.
        own: [R, N, M], or None if it is what they believe.
        known: What they believe of their own users.
        valid: [R] bool.
    """

    members: Subset
    h: Tensor
    own: Tensor | None
    known: Report
    valid: Tensor


class Cells:
    """Some alike cells of a network.

    Attributes:
        numbers: Their places in the network.
    """

    def __init__(self, downlinks: list[Downlink], numbers: list[int]) -> None:
        self.numbers, self.model = numbers, downlinks[numbers[0]]
        self._channels, first = [downlinks[x].channel for x in numbers], self.model.array
        self.sites = np.array([x.array.position for x in self._channels])[:, None, None]
        self._turns = np.array([x.array.rotation @ first.rotation.T for x in self._channels])
        noise = self.model.noise_power
        self.noise_power = PAPER_NOISE_POWER if noise is None else noise

    def images(self, positions: Tensor, wrap: Any) -> Tensor:
        """[C, B, U, 3]: the image of each user [B, U, 3] that is nearest to each cell."""
        shifts = ops.convert([[0.0, 0.0, 0.0], *map(list, wrap or ())])
        legs = (positions - ops.convert(self.sites))[..., None, :] + shifts
        return positions + ops.take(shifts, ops.argmin(ops.sum(legs * legs, -1), -1), 0)

    def drops(self, drops: Tensor, slot: Any) -> Tensor:
        """[R]: the numbers from which each cell's random parts draw in a slot."""
        offsets = ops.convert(np.array(self.numbers, np.int64)[:, None] * CELL_STRIDE)
        return ops.reshape(offsets + ops.convert(slot, "int64") * SLOT_STRIDE + drops, (-1,))

    def channel(self, images: Tensor, shifts: Any, drops: Tensor, is_fast: bool) -> Tensor:
        """[R, U, M], for users who have moved by ``shifts`` [B, U, 3], or None."""
        first = self._channels[0]
        is_alike = len(set(map(_scheme, self._channels))) == 1 and is_built_in(type(first))
        if is_alike and not first.is_random and not first.array.slants:  # which know the vertical
            at = self._before_the_first(images if shifts is None else images + shifts)
            return self._run(self._propagate, is_fast, at)["h"]
        each = [
            x(images[i], first_drop=drops) if shifts is None else x.moved(images[i], shifts, drops)
            for i, x in enumerate(self._channels)
        ]
        return ops.concatenate(each, 0)

    def look(
        self, h: Tensor, seen: Tensor, images: Tensor, members: Subset, drops: Tensor, is_fast: bool
    ) -> View:
        """For channels ``h`` now, and those ``seen`` when the users stood at ``images``."""
        at = self._before_the_first(images)
        if self.model.estimator is None:
            found = {"known": Report(seen, at).of_users(members.gather), "valid": drops >= 0}
        else:
            found = self._run(self._estimate, is_fast, seen, at, members, drops)
        is_true = self.model.estimator is None and seen is h
        return View(
            members, h, None if is_true else members.gather(h), found["known"], found["valid"]
        )

    def shrunk(self, view: View) -> View:
        """The same view in a basis of the believed channels, if all beams lie in their span.

        A slot then works on N entries of a user in place of M, with the same results.
        """
        parts = self.model, self.model.precoder, self.model.selector or self.model
        is_known = all(is_built_in(type(x)) for x in parts) and self.model.precoder.in_span
        if not is_known or 2 * view.known.h.shape[1] > view.h.shape[2]:
            return view
        basis = np.linalg.qr(ops.to_numpy(view.known.h).mT)[0].conj()
        h, own, believed = (
            x if x is None else ops.convert(ops.to_numpy(x) @ basis)
            for x in (view.h, view.own, view.known.h)
        )
        return view._replace(h=h, own=own, known=view.known._replace(h=believed))

    def _before_the_first(self, images: Tensor) -> Tensor:
        """[R, U, 3]: where each cell's users would stand if its array had the first one's pose."""
        if len(self.numbers) > 1:
            legs = ops.reshape(images - ops.convert(self.sites), (len(self.numbers), -1, 3))
            turned = ops.matmul(legs, ops.convert(self._turns)) + ops.convert(self.sites[0])
            return ops.reshape(turned, (-1, images.shape[2], 3))
        return images[0]

    def _run(self, function: Any, is_fast: bool, *arguments: Any) -> Any:
        if is_fast and ops.is_eager():
            name = function.__name__, len(self.numbers)
            return self.model.kept.compiled(name, function, [self.model])(*arguments)
        return function(*arguments)

    def _propagate(self, positions: Tensor) -> dict[str, Any]:
        h = self.model.channel(positions)
        return {"h": h, "valid": ops.is_finite(ops.real(h[:, :, 0]))}

    def _estimate(
        self, h: Tensor, positions: Tensor, members: Subset, drops: Tensor
    ) -> dict[str, Any]:
        known = self.model.knowledge(h, positions, None, drops, self.noise_power)
        known = known.of_users(members.gather)
        return {"known": known, "valid": ops.is_finite(ops.sum(ops.abs2(known.h), (1, 2)))}

    def send(
        self, view: View, weights: Tensor, outside: Tensor, drops: Tensor
    ) -> dict[str, Tensor]:
        """Each cell's slot, by ``weights`` and the interference expected from ``outside``, [B, U].

        Returns:
            Float64 [B, U], zero for the users of other cells, but for ``leak``: the power that
            reaches those. And ``valid`` [B].
        """
        count, members, known = len(self.numbers), view.members, view.known
        weights, outside = (ops.concatenate([x] * count, 0) for x in (weights, outside))
        sent = self.model.transmission(
            known.positions,
            h=known.h if view.own is None else view.own,
            estimate=known,
            noise_power=self.noise_power,
            first_drop=drops,
            weights=members.gather(ops.keep(weights, members.is_in)),
            interference=members.gather(outside),
        )
        schedule = sent.schedule
        scoring = sent.power, sent.noise_power, schedule.groups, schedule.num_slots
        found = link_metrics(sent.effective, *scoring)
        planned = found
        if view.own is not None:
            planned = link_metrics(
                ops.keep(sent.beams.effective(known.h), ops.same(schedule.slots)), *scoring
            )
        slots = ops.cast(schedule.num_slots, "float64")[:, None]
        served = ops.cast(sent.served, "float64")
        pilots = 0.0 if known.pilot_share is None else ops.convert(known.pilot_share, "float64")
        results = {k: found[k] for k in ("signal", "intra_interference", "inter_interference")} | {
            "planned_signal": planned["signal"],
            "planned_interference": planned["intra_interference"] + planned["inter_interference"],
            "power": sent.power,
            "noise_power": sent.noise_power + 0 * served,
            "time_share": served * (1 - pilots) / slots,
            "flagged": ops.cast(sent.flagged, "float64"),
        }
        results = {name: members.scatter(x) for name, x in results.items()}
        results["leak"] = ops.keep(sent.beams.leak(view.h, sent.power) / slots, ~members.is_in)
        totals = {
            k: ops.sum(ops.reshape(x, (count, -1, x.shape[1])), 0) for k, x in results.items()
        }
        return totals | {"valid": ops.all(ops.reshape(sent.valid & view.valid, (count, -1)), 0)}


def alike(downlinks: list[Downlink]) -> list[Cells]:
    """Sort a network's cells into groups."""
    groups: dict[Hashable, list[int]] = {}
    for number, downlink in enumerate(downlinks):
        groups.setdefault((_scheme(downlink.array), _scheme(downlink)), []).append(number)
    return [Cells(downlinks, numbers) for numbers in groups.values()]


def _scheme(value: Any) -> Hashable:
    """The same for two parts that differ only in a pose. A user's part may use the site's frame."""
    if isinstance(value, AntennaArray):
        return value.changed(position=ZEROS, orientation=ZEROS)
    if isinstance(value, list | tuple):
        return tuple(map(_scheme, value))
    if not isinstance(value, keras.layers.Layer):
        return value
    if not is_built_in(type(value)):
        return object()
    settings = {k: x for k, x in value.arguments().items() if k not in ("name", "channel")}
    return type(value), *((name, _scheme(x)) for name, x in settings.items())
