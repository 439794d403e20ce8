"""Keep the results of two codes apart: by their fingerprints, and by computing stored drops again.

A fingerprint sees an edit that moves only a rare drop. Computing again sees what a fingerprint
cannot reach, and it alone can compare releases or back ends. So the less the fingerprints show,
the more drops are computed again.
"""

import enum
import functools
import platform
from collections import Counter, defaultdict
from contextlib import closing
from typing import Any

import numpy as np

import xlsim
from xlsim.io.digests import data_digest
from xlsim.study.results.store import Store
from xlsim.study.results.variables import Arrays, select
from xlsim.study.run import cluster, parts
from xlsim.study.run.chunks import simulate
from xlsim.study.run.plan import Job, Plan, Point

_FEW_DROPS = 2
_FEW_POINTS = 3
_TAKEN_WITH = ""  # the key under which a fingerprint says with which others it can be compared

# Rounding moves log(sinr) by up to: constant + growing * sqrt(sinr).
_ROUNDING = {"single": (1e-3, 1e-5), "double": (1e-7, 1e-13)}
_OUTLIER = 20  # times that, for the unluckiest user
_RATE_TOLERANCE = 0.02

Fingerprints = dict[str, dict[str, str]]  # of "xlsim", and of the user's "own" code


class _Doubt(enum.IntEnum):
    """What the fingerprints of a stored series leave open."""

    LIBRARIES = 1  # a few drops at a few points are computed again
    RELEASE = 2  # many drops at every point
    INPUTS = 3  # every drop


class Provenance:
    """Checks that a run may add to a folder's results, and records the code of what it adds.

    Args:
        record: The contents of the folder's run.json.
    """

    def __init__(self, plan: Plan, store: Store, record: dict[str, Any]) -> None:
        from xlsim.study.fingerprint import fingerprint

        self.plan = plan
        self.store = store
        self.record = record
        self._erratic = parts.examine(plan)
        self._of_models = functools.cache(lambda *models: fingerprint("model", *models).ours)

    def _fingerprints(self, point: Point, schemes: list[str]) -> Fingerprints:
        from xlsim.core import ops

        python = "Python " + ".".join(platform.python_version_tuple()[:2])
        ours = {_TAKEN_WITH: f"xlsim {xlsim.__version__} on {ops.BACKEND}, {python}"}
        own = {_TAKEN_WITH: f"{python}, with library objects"}
        for part in point.config.parts(*(point.config.schemes[name] for name in schemes)):
            ours |= {f"{module} (for {part.name})": x for module, x in part.code.ours.items()}
            own |= {f"{part.name}: {item}": digest for item, digest in part.code.own.items()}
        models = self._of_models(*point.simulation.models())
        ours |= {f"{module} (for the model)": digest for module, digest in models.items()}
        return {"xlsim": ours, "own": own}

    def block_for(self, job: Job) -> str:
        """Return the block for a job's chunks. A new one is added to the record."""
        entry = {
            "series": [job.point.series[name] for name in job.schemes],
            "xlsim": self._filed(self._fingerprints(job.point, job.schemes)["xlsim"]),
            "own": [self._filed(self._fingerprints(job.point, [x])["own"]) for x in job.schemes],
        }
        blocks = self.record["blocks"]
        name = next((name for name, x in blocks.items() if x == entry), f"{len(blocks):04d}")
        blocks[name] = entry
        return name

    def _filed(self, fingerprint: dict[str, str]) -> str:
        name = data_digest(fingerprint)
        self.record.setdefault("code", {})[name] = fingerprint
        return name

    def verify(self) -> None:
        """Raise ValueError unless today's code gives the stored results that the study uses."""
        self._record_editions()
        points_tried = Counter[str]()
        whole_checks = []
        for point in self.plan.points:
            samples: dict[range, list[str]] = defaultdict(list)
            in_doubt: dict[tuple[range, ...], list[str]] = defaultdict(list)
            for name, series in point.series.items():
                if not (stored := self._stored_drops(series, point.trials)):
                    continue
                doubt = self._doubt(point, name)
                points_tried[name] += 1
                if series in self._erratic:
                    continue
                if doubt is _Doubt.INPUTS:
                    in_doubt[stored].append(name)
                elif doubt is _Doubt.RELEASE:
                    samples[stored[0][: point.simulation.most_drops_checked]].append(name)
                elif points_tried[name] <= _FEW_POINTS:
                    samples[stored[0][:_FEW_DROPS]].append(name)
            for drops, names in samples.items():
                fresh = simulate(self.plan.chunk(point, names, drops, trial=True)).arrays
                self._compare(point, names, drops, fresh, is_trial=True)
            whole_checks += [Job(point, names, stored) for stored, names in in_doubt.items()]
        with closing(cluster.run_jobs(self.plan, whole_checks, "checking")) as finished:
            for job, drops, outcome in finished:
                self._compare(job.point, job.schemes, drops, outcome.arrays, is_trial=False)

    def _stored_drops(self, series: str, trials: int) -> tuple[range, ...]:
        used = (range(x.drops.start, min(x.drops.stop, trials)) for x in self.store.pieces[series])
        return tuple(drops for drops in used if drops)

    def _record_editions(self) -> None:
        """Refuse other tables even for a new scheme or point, which has no drop to compare."""
        configs = [point.config for point in self.plan.points]
        editions = parts.editions(x for c in configs for x in c.parts(*c.schemes.values()))
        for point in self.plan.points:
            editions |= point.simulation.editions()
        for name, edition in editions.items():
            before = self.record.setdefault("editions", {}).setdefault(name, edition)
            if before != edition:
                raise ValueError(
                    f"{self.store.folder} holds results of {name} with {before}, and this run has "
                    f"{edition}; use the same back end and versions, or choose another --out"
                )

    def _doubt(self, point: Point, scheme: str) -> _Doubt:
        """Compare a stored series' fingerprints with today's, and refuse it if they differ."""
        now = self._fingerprints(point, [scheme])
        own = [x.code for x in point.config.parts(point.config.schemes[scheme]) if x.is_own]
        unseen = {name for code in own for name in code.unseen}
        if point.simulation.copies_parts:  # so their constructors run again
            unseen |= {name for code in own for name in code.unseen_when_made}
        doubt = _Doubt.LIBRARIES
        for before in self._stored_fingerprints(point.series[scheme]):
            for kind in ("own", "xlsim"):
                if before[kind].get(_TAKEN_WITH) != now[kind][_TAKEN_WITH]:
                    doubt = _Doubt.RELEASE
                elif item := parts.first_change(before[kind], now[kind]):
                    raise self._refusal(scheme, f"from other code or data ({item} has changed)")
            if own and before["own"] != now["own"]:
                unseen.add("what the stored fingerprint does not show")
        if unseen and point.series[scheme] in self._erratic:
            raise self._refusal(
                scheme,
                "that cannot be checked: its parts give other numbers each time, and may depend "
                f"on {min(unseen)}",
            )
        return _Doubt.INPUTS if unseen or any(code.has_state for code in own) else doubt

    def _stored_fingerprints(self, series: str) -> list[Fingerprints]:
        """Those of release 0.1.0, which took none, are empty."""
        filed = self.record.get("code", {})
        found = []
        for block, column in {(x.block, x.column) for x in self.store.pieces[series]}:
            entry = self.store.blocks[block]
            own = entry["own"][column] if "own" in entry else None
            found.append({"xlsim": filed.get(entry.get("xlsim"), {}), "own": filed.get(own, {})})
        return found

    def _compare(
        self, point: Point, schemes: list[str], drops: range, fresh: Arrays, is_trial: bool
    ) -> None:
        """Raise ValueError unless the `fresh` results of some drops are the stored ones."""
        series = [point.series[name] for name in schemes]
        for piece in self.store.read(series, drops.stop, start=drops.start):
            rows = slice(piece.drops.start - drops.start, piece.drops.stop - drops.start)
            for column, place in enumerate(piece.schemes):
                old = select(piece.arrays, slice(None), column)
                new = select(fresh, rows, place)
                if is_trial:
                    old, new = point.simulation.of_a_trial(old), point.simulation.of_a_trial(new)
                if cause := _disagreement(old, new, point.config.precision):
                    cause += f" at {point.label}" if point.label else ""
                    raise self._refusal(schemes[place], f"from other code or data ({cause})")

    def _refusal(self, scheme: str, why: str) -> ValueError:
        return ValueError(
            f"{self.store.folder} holds results of scheme {scheme} {why}; "
            "give the scheme a new name, choose another --out, or delete the folder"
        )


def _disagreement(old: Arrays, new: Arrays, precision: str) -> str | None:
    """Say how two computations of the same drops differ by more than rounding."""
    before, now = (np.maximum(arrays["sinr"].astype(float), 1e-6) for arrays in (old, new))
    moved = abs(np.log(now / before))
    constant, growing = _ROUNDING[precision]
    excess = moved / (constant + growing * np.sqrt(np.maximum(before, now)))
    # Rounding decides much for users that cannot be separated, and for those near them.
    is_steady = ~(old["flagged"] | new["flagged"]).any(axis=1)
    if np.median(excess) > 1 or excess[is_steady].max(initial=0) > _OUTLIER:
        return f"the SINR of stored drops moves by up to {moved.max() * 10 / np.log(10):.2g} dB"
    if "positions" in old and not np.allclose(old["positions"], new["positions"], 1e-9, 1e-4):
        return "the users of stored drops stand elsewhere"
    if (old["flagged"] != new["flagged"]).sum() > 1 + 0.01 * moved.size:
        return "other users of stored drops are flagged"
    if "throughput" in old:  # rounding may turn the MCS of a few
        has_moved = abs(old["throughput"] - new["throughput"]) > _RATE_TOLERANCE
        if has_moved.sum() > 1 + 0.02 * moved.size:
            return "the throughput of stored drops moves"
    elif "sum_rate" in old:
        rates = old["sum_rate"][is_steady], new["sum_rate"][is_steady]
        if not np.allclose(*rates, rtol=_RATE_TOLERANCE, atol=1e-6):
            return "the sum rate of stored drops moves"
    return None
