"""The time of the layers. Each function measures one table, within one set of rounds."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

import xlsim
from benchmarks import peers
from tests import witness
from xlsim.chain.score import score_alone
from xlsim.core import nullspace, ops
from xlsim.precoding.beams import unit_beams
from xlsim.precoding.mzf import mean_rows, mzf_beams
from xlsim.study.figures._timing import side_by_side, usable_form


class Case:
    """An array and a batch of users from the paper's default drops."""

    def __init__(self, columns: int, rows: int, num_users: int, batch: int, rounds: int) -> None:
        self.array = xlsim.URA(columns, rows, 2e9)
        self.channel = xlsim.NearFieldChannel(self.array)
        self.positions, self.clusters = xlsim.ClusteredUsers(num_users)(batch)
        self.num_users, self.batch, self.rounds = num_users, batch, rounds
        self.title = f"{columns} x {rows}, {num_users} users, batches of {batch}"

    def sinr(self, precoder: Any, scheduler: Any = None, **parts: Any) -> Callable[[], Any]:
        """A compiled call from the positions to all of ``Downlink``'s results."""
        model = xlsim.Downlink(self.channel, precoder, scheduler, **parts)
        return partial(xlsim.compile(model), self.positions)

    def time(self, calls: Mapping[str, Callable[[], Any]]) -> dict[str, float]:
        """Microseconds per drop."""
        return {k: 1e6 * x / self.batch for k, x in side_by_side(calls, self.rounds).items()}


def zero_forcing(size: tuple[int, ...], mode: str | None) -> Callable[[], Any]:
    """Positions to SINR, by Sionna in some ``mode``, or by xlsim."""
    case = Case(*size)
    if mode:
        return partial(peers.sionna_chains(case.array)[1][mode], case.positions)
    return case.sinr(xlsim.ZF())


def require_agreement(name: str, ours: Any, theirs: Any) -> None:
    """Stop unless 99% of the SINRs agree to 0.05 dB."""
    gap = np.quantile(np.abs(10 * np.log10(xlsim.to_numpy(ours) / xlsim.to_numpy(theirs))), 0.99)
    if not gap < 0.05:
        raise SystemExit(f"{name} differs from xlsim by {gap:.3g} dB; the limit is 0.05 dB")


def end_to_end(case: Case) -> dict[str, float]:
    """Positions to SINR, and to the channel, for xlsim and its peers."""
    array, positions = case.array, case.positions
    channels, chains = peers.sionna_chains(array)
    calls = {f"Sionna, {mode}": partial(chain, positions) for mode, chain in chains.items()}
    calls["NumPy"] = partial(peers.numpy_zf, array, xlsim.to_numpy(positions))
    ours = {
        "ZF": case.sinr(xlsim.ZF()),
        "MZF": case.sinr(xlsim.MZF(array), xlsim.ElevationScheduler(array)),
        "TZF": case.sinr(xlsim.TZF(array), xlsim.ElevationScheduler(array, orthogonal=True)),
        "TZF, one slot": case.sinr(xlsim.TZF(array)),
        "SZF": case.sinr(xlsim.SZF(array)),
        "fit to 114 entries, then ZF": case.sinr(
            xlsim.ZF(), estimator=xlsim.WavefrontFit(array, 114)
        ),
    }
    require_agreement(
        "the fit", ours["ZF"]()["sinr"], ours["fit to 114 entries, then ZF"]()["sinr"]
    )
    for name, call in calls.items():
        require_agreement(name, ours["ZF"]()["sinr"], call())
    ours["channel"] = partial(xlsim.compile(case.channel), positions)
    for mode, channel in channels.items():
        calls[f"channel {mode}"] = partial(channel, positions)
        np.testing.assert_allclose(ours["channel"](), channel(positions), atol=1e-5)
    return case.time(calls | ours)


def ways_to_call(case: Case) -> dict[str, float]:
    """Compiled and eager calls, beside the faster mode of single-precision Sionna."""
    chains = peers.sionna_chains(case.array)[1]
    peer = {k: partial(x, case.positions) for k, x in chains.items() if k.startswith("single")}
    ours: dict[str, Callable[[], Any]] = {
        "ZF": case.sinr(xlsim.ZF()),
        "ZF, eager": partial(xlsim.Downlink(case.channel, xlsim.ZF()), case.positions),
        "MZF": case.sinr(xlsim.MZF(case.array), xlsim.ElevationScheduler(case.array)),
    }
    times = case.time(peer | ours)
    return {"Sionna, single": min(times[k] for k in peer)} | {k: times[k] for k in ours}


def stages(case: Case) -> dict[str, float]:
    """The stages of ZF's chain, and a large float32 matrix product for scale.

    Returns the microseconds of each stage, and the product's rate in GFLOP/s.
    """

    def channel(positions: Any) -> Any:
        h = case.channel(positions)
        return ops.real(h), ops.imag(h)  # as the next stage takes it

    def gram(positions: Any) -> Any:
        return ops.gram(case.channel(positions))

    def rest(gram: Any) -> Any:
        _, effective = unit_beams(gram, nullspace.invert(gram).matrix)
        return score_alone(effective, power, case.clusters, power[:, :1], time_share=power)

    power = ops.full(case.clusters.shape, 0.05, "float64")
    calls = {
        "channel": partial(xlsim.compile(channel), case.positions),
        "Gram matrix": partial(xlsim.compile(gram), case.positions),
        "inverse and scoring": partial(xlsim.compile(rest), gram(case.positions)),
    }
    square = ops.convert(np.random.default_rng(0).random((1024, 1024)), "float32")
    products = {"compiled": xlsim.compile(ops.matmul), "eager": ops.matmul}
    seconds = side_by_side({k: partial(f, square, square) for k, f in products.items()}, 25)
    times = case.time(calls)
    times["Gram matrix"] -= times["channel"]  # XLA fuses the two, so it cannot be timed alone
    return times | {"peak": 2 * 1024**3 / min(seconds.values()) / 1e9}


def beams_from_measurements(case: Case) -> dict[str, float]:
    """From what each precoder measures to the form in which it sends."""
    array, h, positions = case.array, case.channel(case.positions), case.positions
    scheduler, mzf, zf = xlsim.ElevationScheduler(array), xlsim.MZF(array), xlsim.ZF()
    means = mean_rows(mzf.view, h, scheduler(positions), align=False)

    def from_means(means: Any, positions: Any) -> Any:
        schedule = scheduler(positions)
        return usable_form(mzf_beams(mzf.view, means, positions, schedule, schedule.valid))

    def zf_weights(h: Any) -> Any:
        beams: Any = zf.beams(h)
        return beams.weights

    def from_channel(precoder: Any) -> Callable[[], Any]:
        function = xlsim.compile(lambda h, positions: usable_form(precoder.beams(h, positions)))
        return partial(function, h, positions)

    return case.time(
        {
            "ZF": from_channel(zf),
            "ZF, only its U x U weights": partial(xlsim.compile(zf_weights), h),
            "MZF": partial(xlsim.compile(from_means), means, positions),
            "MZF, averaging the rows too": from_channel(mzf),
            "TZF": from_channel(xlsim.TZF(array)),
            "SZF": from_channel(xlsim.SZF(array)),
        }
    )


def growth(base: Case, larger: dict[str, Case]) -> dict[str, float]:
    """ZF's time for a whole batch of each larger case, over that of the base."""
    calls = {name: case.sinr(xlsim.ZF()) for name, case in ({"base": base} | larger).items()}
    seconds = side_by_side(calls, base.rounds)
    return {name: seconds[name] / seconds["base"] for name in larger}


def plain_loop(case: Case) -> float:
    """Microseconds per drop for the five schemes of the figures, in the tests' NumPy loop."""
    users, clusters = xlsim.to_numpy(case.positions)[0], xlsim.to_numpy(case.clusters)[0]

    def one_drop() -> list[Any]:
        drop, together = witness.Drop(case.array, users), 0 * clusters
        greedy, _ = witness.algorithm_1(np.degrees(drop.angles), drop.num_rows, drop.num_columns)
        schemes = [
            (witness.zf(drop.h, together), clusters, together),
            (witness.zf(drop.h, clusters), clusters, clusters),
            (witness.mzf(drop, clusters), clusters, together),
            (witness.mzf(drop, greedy), greedy, together),
            (witness.tzf(drop, clusters, "first"), clusters, clusters),
        ]
        return [witness.score(drop.h, *scheme) for scheme in schemes]

    return 1e6 * side_by_side({"loop": one_drop}, 5)["loop"]
