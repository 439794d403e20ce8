"""Make a study's parts ready: each of the user's becomes one object, and all get a fingerprint."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from xlsim.core.checks import warn
from xlsim.core.units import LOSSLESS_GAIN, PAPER_NOISE_POWER
from xlsim.study import catalogue
from xlsim.study.catalogue import Spec
from xlsim.study.config.schema import UNIT_FREE, Scenario
from xlsim.study.run.chunks import simulate
from xlsim.study.run.plan import Plan, Point


def make_own(points: list[Any]) -> None:
    """Make the user's parts. Workers get these very objects, with the same first weights."""
    made: dict[str, Any] = {}
    for point in points:
        for part in point.parts(*point.schemes.values()):
            if part.is_own and part.source:
                if part.key not in made:
                    made[part.key] = part.build()
                part.instance = made[part.key]


def current_code(part: Spec) -> Any:
    """Return the fingerprint of a part as it is in this process, with the model that runs it."""
    from xlsim.models.downlink import Downlink
    from xlsim.study.fingerprint import fingerprint

    root = part.instance if part.is_own else catalogue.load(str(part.source))
    return fingerprint(type(root).__name__, root, Downlink)


def editions(parts: Iterable[Spec]) -> dict[str, str]:
    """Return the edition of each class that has one, also of those within the user's parts."""
    from xlsim.core.part import Part
    from xlsim.core.weights import inside

    kinds = set[type]()
    for part in parts:
        layers = [part.instance, *inside(part.instance)] if part.is_own else []
        kinds |= {*map(type, layers)} or {catalogue.load(str(part.source))}
    return {x.__name__: text for x in kinds if issubclass(x, Part) and (text := x.edition())}


def examine(plan: Plan) -> set[str]:
    """Give each part its fingerprint, and return the series whose drops cannot be repeated."""
    codes: dict[str, Any] = {}
    repeats: dict[tuple[str, ...], bool] = {}
    erratic = set()
    for point in plan.points:
        for name, scheme in point.config.schemes.items():
            parts = point.config.parts(scheme)
            own = tuple(part.key for part in parts if part.is_own)
            if own and own not in repeats:
                repeats[own] = _try_out(plan, point, name, codes)
            for part in parts:
                if (key := part.key if part.is_own else str(part.source)) not in codes:
                    codes[key] = current_code(part)
                part.code = codes[key]
            erratic |= {point.series[name]} if own and not repeats[own] else set()
    return erratic


def _try_out(plan: Plan, point: Point, name: str, codes: dict[str, Any]) -> bool:
    """Run a scheme's own parts, which builds them, and return whether they repeat a drop."""

    def drop(number: int) -> Any:
        return simulate(plan.chunk(point, [name], range(number, number + 1), trial=True)).arrays

    config: Scenario = point.config
    own = [part for part in config.parts(config.schemes[name]) if part.is_own]
    first, before = drop(0), [current_code(part) for part in own]
    drop(1)
    for part, code in zip(own, before, strict=True):
        codes.setdefault(part.key, code.without_state(current_code(part)))
    faint = LOSSLESS_GAIN * first["power"]
    if (
        config.channel.is_own
        and config.noise == PAPER_NOISE_POWER
        and (first["signal"] <= faint).all()
    ):
        warn(f"{config.channel.name} seems to have path loss, but {UNIT_FREE}")
    if np.allclose(drop(0)["sinr"], first["sinr"], rtol=1e-4, atol=0):
        return True
    for part in own:  # compiled, NumPy's random numbers would be the same in every batch
        part.instance.compilable = False
    warn(
        f"{' or '.join(part.name for part in own)} gives other numbers each time, so its results "
        "cannot be repeated or checked; take random numbers from draws"
    )
    return False


def changed(before: dict[str, str], now: dict[str, str]) -> str | None:
    """Return the first item of two fingerprints that both have, with different digests."""
    return next((name for name, digest in now.items() if before.get(name, digest) != digest), None)
