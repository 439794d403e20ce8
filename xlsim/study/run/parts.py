"""Make a study's parts ready: each of the user's becomes one object, and all get a fingerprint."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from xlsim.core import constructors
from xlsim.core.checks import warn
from xlsim.core.units import LOSSLESS_GAIN, PAPER_NOISE_POWER
from xlsim.study import catalogue
from xlsim.study.catalogue import Spec
from xlsim.study.config.schema import UNIT_FREE, Study
from xlsim.study.run import process
from xlsim.study.run.chunks import simulate
from xlsim.study.run.plan import Plan, Point
from xlsim.study.run.simulation import Arrays


def make_own(points: list[Study]) -> None:
    """Make the user's parts. Workers get these very objects, with the same first weights."""
    made: dict[str, Any] = {}
    for point in points:
        for part in point.parts(*point.schemes.values()):
            if part.is_own and part.source:
                process.load_backend()
                if part.key not in made:
                    made[part.key] = part.build()
                part.instance = made[part.key]


def check_sizes(plan: Plan) -> None:
    """For a dry run: let the parts themselves judge the sizes that may be beyond their limits.

    Only for such sizes is the back end loaded.
    """
    doubtful: dict[str, Spec] = {}
    for point in plan.points:
        config = point.config
        for part in config.parts(*config.schemes.values()):
            constructors.check_relations(part.parameters, part.given | {"array": config.geometry})
        doubtful |= {part.key: part for tables in point.tables for part in tables.near_a_limit}
        is_drawn = config.has_positions and config.users.name != "file"
        if is_drawn and point.num_users > len(config.arrays) * config.geometry.num_elements:
            serving_all = [name for name, x in config.schemes.items() if not x.selector]
            if serving_all:
                process.load_backend()
                simulate(plan.chunk(point, serving_all, range(1), trial=True))
    for part in doubtful.values():
        process.load_backend()
        part.build()


def current_code(part: Spec) -> Any:
    """Return the fingerprint of a part as it is in this process."""
    from xlsim.study.fingerprint import fingerprint

    root = part.instance if part.is_own else catalogue.load(str(part.source))
    return fingerprint(type(root).__name__, root)


def editions(parts: Iterable[Spec]) -> dict[str, str]:
    """Return the edition of each class that has one, also of those within the user's parts."""
    from xlsim.core.part import Part
    from xlsim.core.weights import inside

    kinds: set[type] = set()
    for part in parts:
        if part.is_own:
            kinds.update(map(type, [part.instance, *inside(part.instance)]))
        else:
            kinds.add(catalogue.load(str(part.source)))
    return {x.__name__: text for x in kinds if issubclass(x, Part) and (text := x.edition())}


def examine(plan: Plan) -> set[str]:
    """Give each part its fingerprint, and return the series whose drops cannot be repeated."""
    codes: dict[str, Any] = {}
    repeats: dict[tuple[str, ...], bool] = {}
    erratic = set()
    for point in plan.points:
        for name, scheme in point.config.schemes.items():
            parts = point.config.parts(scheme)
            if own := tuple(part.key for part in parts if part.is_own):
                if own not in repeats:
                    repeats[own] = _try_out(plan, point, name, codes)
                if not repeats[own]:
                    erratic.add(point.series[name])
            for part in parts:
                key = part.key if part.is_own else str(part.source)
                if key not in codes:
                    codes[key] = current_code(part)
                part.code = codes[key]
    return erratic


def _try_out(plan: Plan, point: Point, scheme: str, codes: dict[str, Any]) -> bool:
    """Run a scheme's own parts, note their `codes`, and return whether they repeat a drop."""

    def drop(number: int) -> Arrays:
        return simulate(plan.chunk(point, [scheme], range(number, number + 1), trial=True)).arrays

    own = [part for part in point.config.parts(point.config.schemes[scheme]) if part.is_own]
    first = drop(0)  # this builds them
    before = [current_code(part) for part in own]
    drop(1)
    for part, code in zip(own, before, strict=True):
        codes.setdefault(part.key, code.without_state(current_code(part)))
    _warn_of_path_loss(point.config, first)
    if np.allclose(drop(0)["sinr"], first["sinr"], rtol=1e-4, atol=0):
        return True
    for part in own:
        if part.instance.traits.rows_independent:  # compiled, it would repeat its first batch
            part.instance.compilable = False
    warn(
        f"{' or '.join(part.name for part in own)} gives other numbers each time, so its results "
        "cannot be repeated or checked; take random numbers from draws"
    )
    return False


def _warn_of_path_loss(config: Study, results: Arrays) -> None:
    """A user's channel need not say that it has path loss, but its results show it."""
    is_faint = (results["signal"] <= LOSSLESS_GAIN * results["power"]).all()
    if is_faint and config.channel.is_own and config.noise == PAPER_NOISE_POWER:
        warn(f"{config.channel.name} seems to have path loss, but {UNIT_FREE}")


def first_change(before: dict[str, str], now: dict[str, str]) -> str | None:
    """Return the first item of two fingerprints that both have, with different digests."""
    return next((name for name, digest in now.items() if before.get(name, digest) != digest), None)
