"""A network over time."""

import functools
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from xlsim.core import checks, ops, tensors
from xlsim.core.randomness import Draws
from xlsim.core.units import BANDWIDTH
from xlsim.core.weights import inside
from xlsim.estimation.base import Estimator
from xlsim.models.cells import View
from xlsim.models.downlink import Downlink
from xlsim.models.network import Drop, Network
from xlsim.models.queues import FileQueues, FullBuffers
from xlsim.models.rates import OuterLoop, Shannon
from xlsim.models.slots import Slots
from xlsim.scheduling.selection import RoundRobinSelection

_WORTH_COMPILING = 20  # slots
_FAR = 10.0  # metres, the shortest distance over which large-scale parameters change
_MEANS = ("signal", "intra_interference", "inter_interference", "cell_interference", "power")


@ops.entry
def simulate_slots(
    network: Network | Downlink,
    positions: Any,
    slots: Slots | None = None,
    *,
    cells: Any = None,
    velocities: Any = None,
    bandwidth: Any = None,
    adaptation: Any = None,
    first_drop: int | None = None,
    h: Any = None,
) -> dict[str, np.ndarray]:
    """Serve the users of a batch of drops slot after slot. They keep the cells that they start in.

    Args:
        network: A ``Network``, or one ``Downlink``. Keep it, so that it is compiled only once.
        positions: [B, U, 3] at the first slot.
        slots: How many, and how users move, wait and are weighed. None: the defaults of ``Slots``.
        cells: As for ``Network``.
        velocities: [B, U, 3] in m/s, in place of the random ones of ``slots.speed``.
        bandwidth: In hertz. Files need it.
        adaptation: A ``link.LinkAdaptation`` for real codes with an outer loop. None: Shannon.
        first_drop: The number of the first drop. None: the network's next ones.
        h: Each cell's channel [B, U, M] at the first slot, if it was computed already.

    Returns:
        NumPy arrays. [B, U]: ``rate``, what a user received in bit/s/Hz of the whole time;
        ``cell``; ``served``, its share of the slots; ``flagged`` in any; ``first_sinr``.
        Over the slots in which it was served, or 0: ``sinr``, that of its mean Shannon rate, and
        the means of ``power``, ``signal`` and the three interferences. [B]: ``sum_rate``.
        With ``adaptation`` also ``bler``. With files, the bits ``arrived``, ``delivered`` and
        ``queued``, and ``file_delay`` [B, U, files] in seconds, NaN beyond those that are done.
    """
    slots = checks.instance("slots", slots, Slots, True) or Slots()
    network = checks.instance("network", _as_network(network), Network)
    selectors = [x.selector for x in network.downlinks]
    if slots.fairness and not any(selectors):
        raise ValueError(f"fairness={slots.fairness!r} has no effect without a selector")
    is_fast = slots.num_slots >= _WORTH_COMPILING
    drop = network.attach(positions, cells, first_drop, h, is_fast)
    cell, draws = ops.to_numpy(drop.cell), Draws(slots.seed, drop.numbers, "slots ")
    queues = _queues(slots, draws, cell.shape[1], bandwidth)
    rates = Shannon() if adaptation is None else OuterLoop(adaptation, draws, cell.shape[1])
    fairness = _Fairness(
        slots, np.array([isinstance(x, RoundRobinSelection) for x in selectors])[cell]
    )
    velocities = _velocities(slots, velocities, drop, draws)
    send: Any = functools.partial(network.send, drop.groups)
    if is_fast:
        send = network.kept.compiled("send", send, [x.model for x in drop.groups])

    totals, outside = defaultdict[str, Any](float), np.zeros(cell.shape)
    for slot, views in enumerate(_views(drop, slots, velocities, is_fast)):
        weights = fairness.weights() * (queues.waiting(slot) > 0)
        found = send(views, drop.numbers, weights, outside, np.int64(slot))
        sent = {name: ops.to_numpy(x) for name, x in found.items()}
        received = queues.deliver(slot, rates(slot, sent, outside))
        is_served, outside = sent["time_share"] > 0, sent["cell_interference"]
        fairness.update(received, is_served | (weights == 0))
        totals.setdefault("first_sinr", sent["sinr"])
        now = {name: sent[name] * is_served for name in _MEANS} | {"sinr": np.log1p(sent["sinr"])}
        now |= {"rate": received, "served": is_served, "flagged": sent["flagged"]}
        totals |= {name: totals[name] + x for name, x in now.items()}

    results = {name: totals[name] / np.maximum(totals["served"], 1) for name in (*_MEANS, "sinr")}
    results |= {name: totals[name] / slots.num_slots for name in ("rate", "served")}
    results |= {"sinr": np.expm1(results["sinr"]), "sum_rate": results["rate"].sum(-1)}
    results |= {"cell": cell, "flagged": totals["flagged"] > 0, "first_sinr": totals["first_sinr"]}
    return results | rates.results() | queues.results()


class _Fairness:
    """The users' weights [B, U], from slot to slot."""

    def __init__(self, slots: Slots, has_round_robin: np.ndarray) -> None:
        self._rule, self._memory = slots.fairness, slots.memory
        self._by_turns = self._rule == "round_robin" if self._rule else has_round_robin
        self._mean, self._waited = np.ones((2, *has_round_robin.shape))
        self.update(0 * self._mean, True)

    def weights(self) -> np.ndarray:
        return np.where(
            self._by_turns, self._waited, 1.0 if self._rule == "none" else 1 / self._mean
        )

    def update(self, received: np.ndarray, is_content: Any) -> None:
        self._mean = np.maximum(self._memory * self._mean + (1 - self._memory) * received, 1e-100)
        self._waited = np.where(is_content, 1, self._waited + 1)


def _as_network(model: Any) -> Any:
    """A lone cell keeps its network, with the count of drops and the compiled slot."""
    is_cell = isinstance(model, Downlink)
    return model.kept.get(Network, lambda: Network([model])) if is_cell else model


def _queues(slots: Slots, draws: Draws, users: int, bandwidth: Any) -> FullBuffers:
    if slots.traffic is None:
        return FullBuffers()
    if bandwidth is None:
        raise ValueError("traffic needs the bandwidth, to turn bit/s/Hz into bits")
    bandwidth = BANDWIDTH.check("bandwidth", bandwidth)
    return FileQueues(slots.traffic, draws, users, slots.num_slots, slots.duration, bandwidth)


def _velocities(slots: Slots, given: Any, drop: Drop, draws: Draws) -> np.ndarray:
    """[B, U, 3]."""
    if given is not None:
        if slots.speed:
            raise ValueError(f"give velocities or a speed, not both; the speed is {slots.speed:g}")
        given = tensors.as_positions(given, drop.cell, "velocities")
        tensors.require_finite("velocities", given)
        velocities = ops.to_numpy(given)
    else:
        heading = ops.to_numpy(draws.uniform("heading", drop.cell.shape[1:], 0, 2 * math.pi))
        velocities = slots.speed * np.stack([np.cos(heading), np.sin(heading), 0 * heading], -1)
    travel = np.linalg.norm(velocities, axis=-1).max() * slots.num_slots * slots.duration
    first = drop.groups[0]
    if travel > _FAR and (
        len(first.numbers) + len(drop.groups) > 2 or first.model.channel.is_random
    ):
        checks.warn(
            f"users travel up to {travel:.3g} m, but keep their first cell, shadowing and "
            f"scatterers, which holds for about {_FAR:g} m; prefer more drops to more slots"
        )
    return velocities


def _views(drop: Drop, slots: Slots, velocities: np.ndarray, is_fast: bool) -> Iterator[list[View]]:
    """What the cells have and believe in each slot. Only what has changed is computed again."""
    parts = (x for group in drop.groups for x in inside(group.model) if isinstance(x, Estimator))
    if not (velocities.any() or any(x.is_random for x in parts)):
        views = [x.shrunk(view) for x, view in zip(drop.groups, drop.look(), strict=True)]
        yield from itertools.repeat(views, slots.num_slots)
        return
    step, past = velocities * slots.duration, deque[Any](maxlen=slots.knowledge_age + 1)
    for slot in range(-slots.knowledge_age, slots.num_slots):
        past.append(drop.moved(slot * step, is_fast) if slot and step.any() else drop.h)
        if slot >= 0:
            yield drop.look(slot, past[-1], past[0], (slot - slots.knowledge_age) * step, is_fast)
