"""Keep the results of two codes apart: by their fingerprints, and by computing stored drops again.

A fingerprint sees an edit that moves only a rare drop. Computing again sees what a fingerprint
cannot reach, such as a library, and it alone can compare releases or back ends.
"""

import platform
from collections import Counter
from typing import Any

import numpy as np

import xlsim
from xlsim.io.digests import data_digest
from xlsim.study.results.store import Store
from xlsim.study.run.chunks import Arrays, simulate
from xlsim.study.run.parts import changed, editions
from xlsim.study.run.plan import Job, Plan, Point

# Where the fingerprints agree, two drops at a few points. Elsewhere many drops, at every point.
_FEW_DROPS, _FEW_POINTS, _MANY_DROPS = 2, 3, 100
_TOLERANCES = {"single": (1e-3, 1e-5), "double": (1e-7, 1e-13)}  # of the SINR, and of its root


def _code(point: Point, schemes: list[str]) -> dict[str, dict[str, str]]:
    """Return the fingerprints of some schemes. Each says where it can be compared."""
    from xlsim.core import ops
    from xlsim.study.fingerprint import fingerprint

    python = "Python " + ".".join(platform.python_version_tuple()[:2])
    ours, own = {"": f"xlsim {xlsim.__version__} on {ops.BACKEND}, {python}"}, {"": python}
    for part in point.config.parts(*(point.config.schemes[name] for name in schemes)):
        ours |= {f"{module} (for {part.name})": x for module, x in part.code.ours.items()}
        own |= {f"{part.name}: {item}": digest for item, digest in part.code.own.items()}
    if point.config.is_system:
        found = fingerprint("slots", xlsim.Network, xlsim.simulate_slots).ours  # type: ignore[arg-type]
        ours |= {f"{module} (for the slots)": x for module, x in found.items()}
    return {"xlsim": ours, "own": own}


def assign_blocks(record: dict[str, Any], jobs: list[Job]) -> list[str]:
    """Return the block for each job's chunks, adding to the record those that are new."""

    def filed(fingerprint: dict[str, str]) -> str:
        record.setdefault("code", {})[name := data_digest(fingerprint)] = fingerprint
        return name

    known = {data_digest(entry): block for block, entry in record["blocks"].items()}
    found = []
    for job in jobs:
        entry = {
            "series": [job.point.series[name] for name in job.schemes],
            "xlsim": filed(_code(job.point, job.schemes)["xlsim"]),
            "own": [filed(_code(job.point, [name])["own"]) for name in job.schemes],
        }
        found.append(known.setdefault(data_digest(entry), f"{len(record['blocks']):04d}"))
        record["blocks"][found[-1]] = entry
    return found


def verify(plan: Plan, store: Store, record: dict[str, Any], erratic: set[str]) -> None:
    """Raise ValueError unless today's code gives the stored results that a study would use."""
    _record_editions(plan, store, record)
    tried = Counter[str]()
    for point in plan.points:
        trials: dict[range, list[str]] = {}
        for name, series in point.series.items():
            if not (pieces := store.pieces[series]):
                continue
            is_known = _compare(store, record, point, name)
            tried[name] += 1
            if series not in erratic and not (is_known and tried[name] > _FEW_POINTS):
                drops = pieces[0][0][
                    : _FEW_DROPS if is_known or point.config.is_system else _MANY_DROPS
                ]
                trials.setdefault(drops, []).append(name)
        for drops, names in trials.items():
            fresh = simulate(plan.chunk(point, names, drops, trial=True)).arrays
            for _, places, old in store.read([point.series[x] for x in names], drops.stop):
                for column, place in enumerate(places):
                    pair = _column(old, column), _column(fresh, place)
                    if cause := _disagreement(*pair, point.config.precision):
                        raise _refusal(
                            store, names[place], f"{cause}{point.label and ' at '}{point.label}"
                        )


def _record_editions(plan: Plan, store: Store, record: dict[str, Any]) -> None:
    """Refuse other tables even for a new scheme or point, which has no stored drop to compare."""
    parts = (x for point in plan.points for x in point.config.parts(*point.config.schemes.values()))
    found = editions(parts)
    if any(
        x.config.slots for x in plan.points
    ):  # only the first slot can be checked by its numbers
        found["slots"] = f"xlsim {xlsim.__version__}"
    for name, edition in found.items():
        if (before := record.setdefault("editions", {}).setdefault(name, edition)) != edition:
            raise ValueError(
                f"{store.folder} holds results of {name} with {before}, and this run has "
                f"{edition}; use the same back end and versions, or choose another --out"
            )


def _compare(store: Store, record: dict[str, Any], point: Point, name: str) -> bool:
    """Return whether the fingerprints of a stored series could be compared; they then agree."""
    is_known, now = True, _code(point, [name])
    for block, column in {piece[1:] for piece in store.pieces[point.series[name]]}:
        entry = store.blocks[block]
        filed = {"xlsim": entry["xlsim"], "own": entry["own"][column]} if "own" in entry else {}
        for kind, fingerprint in now.items():
            before = record.get("code", {}).get(filed.get(kind), {})
            if before.get("") != fingerprint[""]:
                is_known = False
            elif item := changed(before, fingerprint):
                raise _refusal(store, name, f"{item} has changed")
    return is_known


def _column(arrays: Arrays, index: int) -> Arrays:
    found = {name: x[:, index] for name, x in arrays.items() if name != "positions"}
    if "first_sinr" in found:  # later slots follow every choice that rounding has turned
        return {"sinr": found["first_sinr"], "flagged": np.zeros_like(found["flagged"])}
    return found


def _disagreement(old: Arrays, new: Arrays, precision: str) -> str | None:
    """Say how two computations of the same drops differ by more than rounding."""
    relative, growing = _TOLERANCES[precision]
    before, now = (np.maximum(x["sinr"].astype(float), 1e-6) for x in (old, new))
    moved = abs(np.log(now / before))
    excess = moved / (relative + growing * np.sqrt(np.maximum(before, now)))
    # Rounding decides much for users that cannot be separated, and for those near them.
    steady = ~(old["flagged"] | new["flagged"]).any(axis=1)
    if np.median(excess) > 1 or excess[steady].max(initial=0) > 20:
        return f"the SINR of stored drops moves by up to {moved.max() * 10 / np.log(10):.2g} dB"
    if (old["flagged"] != new["flagged"]).sum() > 1 + 0.01 * moved.size:
        return "other users of stored drops are flagged"
    if (
        "mcs" in old
        and (abs(old["throughput"] - new["throughput"]) > 0.02).mean() > 0.02 + 1 / moved.size
    ):
        return "the throughput of stored drops moves"
    return None


def _refusal(store: Store, scheme: str, cause: str) -> ValueError:
    return ValueError(
        f"{store.folder} holds results of scheme {scheme} from other code or data ({cause}); "
        "give the scheme a new name, choose another --out, or delete the folder"
    )
