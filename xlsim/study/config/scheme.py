"""A scheme: a precoder with its scheduler, estimators, selector and power rule."""

import dataclasses
from typing import Any

from xlsim.core.checks import suggest
from xlsim.core.settings import Choice
from xlsim.study.catalogue import Spec
from xlsim.study.config import keys
from xlsim.study.config.keys import BadKeyError, read_part, under, with_keys

_KEYS = ("precoder", "scheduler", "grouping", "estimator", "selector", "power")


@dataclasses.dataclass(frozen=True)
class Scheme:
    """The parts that differ between the curves of a study.

    Attributes:
        grouping: The word that stands for the scheduler. "clusters" gives it the true groups.
        estimators: They follow the study's `estimate`.
    """

    precoder: Spec
    scheduler: Spec | None
    grouping: str | None
    estimators: tuple[Spec, ...]
    power: Spec | None
    selector: Spec | None = None

    @property
    def parts(self) -> list[Spec]:
        outer = self.precoder, self.scheduler, *self.estimators, self.power, self.selector
        return [part for x in outer if x for part in x.with_inner]

    def written(self, identity: bool) -> dict[str, Any]:
        """Return the mapping that `read_scheme` reads this from."""
        data = self.precoder.written(identity)
        data = {"precoder": data.pop("model")} | data
        if self.scheduler and self.grouping:
            data |= self.scheduler.settings(identity) | {"grouping": self.grouping}
        elif self.scheduler:
            data["scheduler"] = self.scheduler.written(identity)
        if estimators := [x.written(identity) for x in self.estimators]:
            data["estimator"] = estimators if len(estimators) > 1 else estimators[0]
        if self.selector:
            data["selector"] = self.selector.written(identity)
        if self.power:
            is_own = self.power.is_own or "rule" not in self.power.keys
            data["power"] = self.power.written(identity) if is_own else self.power.get("rule")
        return data


def read_scheme(value: Any) -> Scheme:
    """Read a scheme. The settings of its precoder and scheduler may stand beside their names."""
    data = keys.mapping(value)
    if "precoder" not in data:
        raise BadKeyError("precoder", "is required")
    with under("precoder"):
        precoder = read_part("Precoder", data["precoder"])
    with under("estimator"):
        chain = data.get("estimator", [])
        chain = chain if isinstance(chain, list | tuple) else [chain]
        estimators = tuple(read_part("Estimator", x, "estimation_error") for x in chain)
    with under("selector"):
        selector = read_part("Selector", data["selector"], "greedy") if "selector" in data else None
    with under("power"):
        power = None
        if "power" in data:
            power = _by_word("PowerRule", "power_allocation", "rule", data["power"])[0]
    if "scheduler" in data and "grouping" in data:
        raise BadKeyError("grouping", "names a scheduler too; give this or scheduler, not both")
    scheduler, grouping = None, None
    for key in {"scheduler", "grouping"} & data.keys():
        with under(key):
            scheduler, grouping = _by_word(
                "Scheduler", "elevation", "grouping", data[key], "clusters"
            )

    rest = {key: x for key, x in data.items() if key not in _KEYS}
    scheduling = {key: x for key, x in rest.items() if scheduler and key in scheduler.parameters}
    if scheduler:
        scheduler = with_keys(scheduler, scheduling, **({"grouping": grouping} if grouping else {}))
    shared = () if precoder.is_own else precoder.keys  # `axis` is a key of both
    rest = {key: x for key, x in rest.items() if key not in scheduling or key in shared}
    if rest.get("orthogonal") is False and "orthogonal" not in precoder.keys:
        del rest["orthogonal"]
    for key in rest:
        if key not in precoder.parameters and not (key == "options" and precoder.is_own):
            raise BadKeyError(key, _why_not(key, precoder, scheduler))
    return Scheme(with_keys(precoder, rest), scheduler, grouping, estimators, power, selector)


def read_schemes(value: Any) -> dict[str, Scheme]:
    """Read the schemes of a config, by their names."""
    data, schemes, faults = keys.mapping(value, nulls=True), {}, list[BadKeyError]()
    if not 1 <= len(data) <= 100:
        raise ValueError(f"must have 1 to 100 schemes, got {len(data)}")
    for name, scheme in data.items():
        with under(name, faults):
            if not (isinstance(name, str) and name.strip() and name.isprintable()) or name[100:]:
                raise ValueError(f"a name is one line of 1 to 100 characters, got {name!r:.120}")
            schemes[name] = read_scheme(scheme)
    keys.raise_all(faults)
    return schemes


def _by_word(stage: str, usual: str, key: str, value: Any, *more: str) -> tuple[Spec, str | None]:
    """Read a part, for which a choice of the `usual` part's `key` may stand."""
    spec = read_part(stage, usual)
    words = (*more, *spec.keys[key].setting.words)  # type: ignore[union-attr]
    if not isinstance(value, str) or "." in value:
        return read_part(stage, value, usual), None
    word = Choice(*words, *keys.catalogue.built_in(stage)).read(value)
    if word not in words:
        return read_part(stage, word), None
    return with_keys(spec, {} if word in more else {key: word}), word


def _why_not(key: str, precoder: Spec, scheduler: Spec | None) -> str:
    usual = read_part("Scheduler", "elevation").keys
    if scheduler is None and key in usual:
        return "needs a grouping: clusters, greedy or adaptive"
    hint = suggest(str(key), [*_KEYS, *precoder.keys, *(scheduler.keys if scheduler else usual)])
    takes = f"not an option of {precoder.name}, which takes {', '.join(precoder.keys) or 'none'}"
    return f"unknown key; {hint}" if hint.startswith("did") else takes
