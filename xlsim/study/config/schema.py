"""A whole config: the scenario that is simulated, and the study that compares schemes in it.

Only the keys that belong to no part are stated here. The others come from the parts' constructors.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

import numpy as np

import xlsim
from xlsim.core import constructors, units
from xlsim.core.checks import warn
from xlsim.core.settings import Choice, Count, Each, Integer, Number, ReadBy, Setting
from xlsim.geometry.array import URA
from xlsim.geometry.base import AntennaArray
from xlsim.io.yaml_file import Document, read_yaml
from xlsim.models.consumption import PowerModel
from xlsim.models.slots import Slots
from xlsim.study.catalogue import Spec, plain
from xlsim.study.config import changes, keys
from xlsim.study.config.file_keys import (
    ChannelFile,
    PositionFile,
    part_or_file,
    read_array,
    read_sites,
)
from xlsim.study.config.keys import BadKeyError, read_part, under
from xlsim.study.config.scheme import Scheme, read_schemes
from xlsim.study.outline import outline

PAPER_TRIALS = 1000
MAX_POINTS = 10_000
MAX_SWEPT_KEYS = 16
UNIT_FREE = (
    f"the paper's noise power, {units.PAPER_NOISE_POWER}, belongs to a channel without path loss; "
    "give noise_power (such as -94 dBm), or bandwidth and noise_figure_db"
)


def _read_estimate(value: Any) -> Spec | None:
    spec = read_part("Estimator", value, "estimation_error")
    return None if spec.name == "estimation_error" and not spec.settings(identity=True) else spec


def _read_throughput(value: Any) -> Spec | None:
    path = "xlsim.link.adaptation.LinkAdaptation"
    spec = Spec.of("throughput", outline(path), path)
    return None if value is False else keys.with_keys(spec, {} if value is True else value)


def _read_cost(value: Any) -> Spec | None:
    value = value.get_config() if isinstance(value, PowerModel) else value
    spec = Spec.of("cost", PowerModel, PowerModel)
    return None if value is False else keys.with_keys(spec, {} if value is True else value)


def _read_slots(value: Any) -> Spec:
    if isinstance(value, Slots):
        value = {key: x for key, x in value.get_config().items() if key != "seed"}
    return keys.with_keys(Spec.of("slots", Slots, Slots), value)


def _read_sweep(value: Any) -> dict[str, list[Any]]:
    sweep = {}
    for key, values in keys.mapping(value, nulls=True).items():
        with under(key):
            if key in ("schemes", "trials") or key.partition(".")[0] == "sweep":
                raise ValueError("cannot be swept")
            if outer := [other for other in value if key.startswith(f"{other}.")]:
                raise ValueError(f"is part of {outer[0]}, which is swept too")
            sweep[key] = Each(Setting()).read(values)
    if len(sweep) > MAX_SWEPT_KEYS:
        raise ValueError(f"has {len(sweep)} keys; the limit is {MAX_SWEPT_KEYS}")
    if (count := math.prod(map(len, sweep.values()))) > MAX_POINTS:
        raise ValueError(f"has {count:,} points; the limit is {MAX_POINTS:,}")
    return sweep


@dataclasses.dataclass(kw_only=True)
class Scenario:
    """Schemes, and everything that they share. The defaults are the paper's."""

    array: Annotated[Spec, ReadBy(read_array)]
    users: Annotated[Spec, part_or_file("Users", "clustered", PositionFile)]
    channel: Annotated[Spec, part_or_file("Channel", "near_field", ChannelFile)]
    users_per_drop: Count | None = None
    estimate: Annotated[Spec | None, ReadBy(_read_estimate)] = None
    tx_power: Annotated[float, Number("W", above=0)] = units.PAPER_TX_POWER
    noise_power: Annotated[float | None, Number("W", at_least=0)] = None
    bandwidth: Annotated[float | None, units.BANDWIDTH] = None
    noise_figure_db: Annotated[float | None, units.NOISE_FIGURE] = None
    seed: Annotated[int, Integer(0, 2**31 - 1)] = 1
    precision: Annotated[str, Choice("single", "double")] = "single"
    schemes: Annotated[dict[str, Scheme], ReadBy(read_schemes)]

    document: Document = dataclasses.field(init=False, repr=False)
    geometry: AntennaArray = dataclasses.field(init=False)

    @property
    def noise(self) -> float:
        """The noise power, however it was given."""
        if self.bandwidth is not None:
            return float(xlsim.thermal_noise(self.bandwidth, self.noise_figure_db or 0.0))
        return units.PAPER_NOISE_POWER if self.noise_power is None else float(self.noise_power)

    @property
    def is_random(self) -> bool:
        """Whether every scheme meets something new in each drop, beyond the users' places."""
        shared = any(x.is_random for x in (self.channel, self.estimate) if x)
        own = ([s.scheduler, s.selector, *s.estimators] for s in self.schemes.values())
        return shared or all(any(x and x.is_random for x in parts) for parts in own)

    @property
    def has_positions(self) -> bool:
        """Whether the users' places are known, as they are not for a channel file alone."""
        return self.channel.name != "file" or self.users.name == "file"

    def parts(self, *schemes: Scheme) -> list[Spec]:
        """Return the shared parts that run, and those of some schemes."""
        shared = [self.users if self.has_positions else None, self.channel, self.estimate]
        own = [part for x in shared if x and x.name != "file" for part in x.with_inner]
        return own + [x for s in schemes for x in s.parts]

    def given(self, *path: str) -> bool:
        """Whether the config gives a key a value."""
        return changes.value_at(self.document.data, path) is not None

    def replace(self, changed: Mapping[str, Any]) -> Self:
        """Return a checked copy with dotted keys, such as "users.distance", changed."""
        return read(type(self), changes.changed(self.document, changed, self.document.name))

    def downlink(
        self, scheme: Scheme, whole: bool = True, make: Callable[[Spec], Any] = Spec.build
    ) -> "xlsim.Downlink":
        """Return a scheme's model. Unless it is `whole`, it is to be given `h` and the estimate."""
        if whole and self.channel.name == "file":
            raise ValueError("channel.file: this needs a channel model, not a file")
        estimators = [make(x) for x in (self.estimate, *scheme.estimators) if x and whole]
        return xlsim.Downlink(
            make(self.channel) if whole else None,
            make(scheme.precoder),
            scheme.scheduler and make(scheme.scheduler),
            self.tx_power,
            self.noise,
            scheme.power and make(scheme.power),
            estimators or None,
            self.precision,
            make(scheme.selector) if scheme.selector else None,
        )

    def written(self, identity: bool = False) -> dict[str, Any]:
        """Return the config as plain data: with its defaults, or as what decides its numbers."""
        data = {name: getattr(self, name) for name in constructors.parameters(type(self))}
        for name in ("users", "channel", "estimate"):
            data[name] = data[name].written(identity, not identity) if data[name] else {}
            if data[name].get("model") in ("file", "clustered", "estimation_error"):
                del data[name]["model"]
        data["schemes"] = {name: x.written(identity) for name, x in self.schemes.items()}
        unused = ("trials", "sweep") * identity + ("users",) * (not self.has_positions)
        data = {name: x for name, x in data.items() if x is not None and name not in unused}
        return plain(data, identity, not identity)

    def settle(self) -> None:
        """Check the keys against each other, and tell each part what the study gives it."""
        self._adopt_objects()
        self._check_site()
        if self.noise_figure_db is not None and self.bandwidth is None:
            raise BadKeyError("noise_figure_db", "needs a bandwidth")
        if self.noise_power is not None and self.bandwidth is not None:
            raise BadKeyError("noise_power", "give either this or bandwidth, not both")
        has_loss = self.channel.get("path_loss")
        if has_loss and self.noise == units.PAPER_NOISE_POWER:
            if self.noise_power is None:
                raise BadKeyError(("channel", "path_loss"), UNIT_FREE)
            warn(UNIT_FREE)
        has_unit_gain = has_loss is False and not self.channel.is_own
        if self.bandwidth and has_unit_gain:
            warn("thermal noise without channel.path_loss gives an SNR that no real link has")
        if not self.has_positions:
            if self.users.given or self.users.is_own:
                cause = (
                    "generated users are not those of channel.file; give their users.file, or none"
                )
                raise BadKeyError(("users", *list(self.users.given)[:1]), cause)
            if self.estimate and self.estimate.get("angle_error"):
                raise BadKeyError(("estimate", "angle_error"), "needs the positions in users.file")

        shared = {"array": self.geometry, "precision": self.precision, "seed": self.seed}
        for part in self.parts(*self.schemes.values()):
            part.supplied = dict(shared)
        for scheme in self.schemes.values():
            del scheme.precoder.supplied["seed"]
            for name in ("array", "precision")[: 1 + (self.precision == "single")]:
                if getattr(scheme.precoder.parameters.get(name), "inherited", False):
                    del scheme.precoder.supplied[name]  # its own constructor may pass that on
            for place, estimator in enumerate(scheme.estimators, bool(self.estimate)):
                estimator.supplied["seed"] += place * 2**31  # so that their errors differ
            scheduler = scheme.scheduler
            if (
                scheduler
                and scheduler.get("grouping") == "adaptive"
                and has_unit_gain
                and self.noise
            ):
                scheduler.supplied["snr_db"] = 10 * math.log10(self.tx_power / self.noise)

    def _check_site(self) -> None:
        """Hold the users and the files against the array."""
        if self.channel.name == "file":
            with under("channel"):
                self.channel.build().check(self.geometry)
        elif self.users_per_drop and self.users.name != "file":
            cause = "draws from the receivers of a file; generated users have users.num_users"
            raise BadKeyError("users_per_drop", cause)
        if self.users.name == "clustered" and self.has_positions:
            pose = {"centre": list(self.geometry.position), "bearing": self.geometry.orientation[0]}
            odd = {k: x for k, x in pose.items() if np.any(x) and k not in self.users.given}
            if odd:
                warn(
                    "the array has a pose, but users are drawn around the site's origin and its +x "
                    f"axis; to follow the array, give users: {plain(odd)}".replace("'", "")
                )

    def _adopt_objects(self) -> None:
        """Take the array and the precision from the parts that are objects, which must agree."""
        objects = [x for x in self.parts(*self.schemes.values()) if x.instance is not None]
        arrays = [x.get("array") for x in objects if isinstance(x.get("array"), AntennaArray)]
        if arrays and not self.given("array"):
            self.array = read_array(arrays[0])
        with under("array"):
            self.geometry = self.array.build()
        for array in arrays:
            if _shape(array) != _shape(self.geometry):
                raise BadKeyError("array", f"is {self.geometry}, but an object has {array}")
            self.geometry = array
        for part in objects:
            if part is not self.users and not self.given("precision"):
                self.precision = part.instance.precision
            if self.given("seed") and part.is_random and part.get("seed") != self.seed:
                warn(f"seed has no effect on {part.name}, which has its own: {part.get('seed')}")


def _shape(array: AntennaArray) -> Any:
    """The same for two arrays that are, however their spacing was written."""
    return vars(array) | {"spacing": array.element_spacing} if isinstance(array, URA) else array


@dataclasses.dataclass(kw_only=True)
class Study(Scenario):
    """Schemes to compare on the same drops, at every point of a sweep."""

    sweep: Annotated[dict[str, list[Any]], ReadBy(_read_sweep)]
    trials: Count = PAPER_TRIALS
    throughput: Annotated[Spec | None, ReadBy(_read_throughput)] = None
    cost: Annotated[Spec | None, ReadBy(_read_cost)] = None
    sites: Annotated[Spec | None, ReadBy(read_sites)] = None
    slots: Annotated[Spec | None, ReadBy(_read_slots)] = None

    arrays: list[AntennaArray] = dataclasses.field(init=False, repr=False)  # one for each cell
    wrap: Any = dataclasses.field(init=False, repr=False)

    @property
    def is_system(self) -> bool:
        """Whether a drop is a network over slots."""
        return bool(self.sites or self.slots)

    @property
    def is_random(self) -> bool:
        is_lively = self.slots and (
            self.slots.get("speed") or self.slots.get("traffic") or self.throughput
        )
        return bool(is_lively) or super().is_random

    def settle(self) -> None:
        super().settle()
        self.arrays, self.wrap = [self.geometry], None
        if self.is_system and self.channel.name == "file":
            raise BadKeyError(("channel", "file"), "sites and slots need a channel model")
        if self.is_system and self.cost:
            raise BadKeyError("cost", "is that of one cell in one slot; leave out sites and slots")
        if self.sites:
            with under("sites"):
                sites = self.sites.build()
                self.arrays, self.wrap = sites.arrays(self.geometry), sites.wrap(self.geometry)
            if not self.users.is_own:
                spacing = getattr(sites, "site_distance", None)
                self.users.supplied |= {"array": self.arrays, "site_distance": spacing}
            if self.users.name == "sector" and sites.sectors != 3:
                warn(f"sector users are for sites with 3 sectors, not {sites.sectors}")
        if self.slots:
            self.slots.supplied = {"seed": self.seed}
            if self.slots.get("traffic") and self.bandwidth is None:
                raise BadKeyError(("slots", "traffic"), "needs a bandwidth")


Config = TypeVar("Config", bound=Scenario)


def read(kind: type[Config], document: Document) -> Config:
    """Check a document as a `kind` of config, at the first point of any sweep.

    Raises:
        ValueError: With one line for each fault: its file and line, the key and the cause.
    """
    known, first = constructors.parameters(kind), document
    if "sweep" in known:
        first = changes.at_first_point(document)
    empty: dict[str, Any] = {k: {} for k in ("array", "users", "channel", "sweep") if k in known}
    token = keys.FOLDER.set(document.folder)
    try:
        config = kind(**keys.read_keys(known, empty | keys.mapping(first.data)))
        config.document = first
        config.settle()
    except BadKeyError as error:
        lines = [f"{first.locate(k)}: {'.'.join(map(str, k))}: {x}" for k, x in error.faults]
        raise ValueError("\n".join(lines[:10])) from error.__cause__
    finally:
        keys.FOLDER.reset(token)
    config.document = document
    return config


def as_study(config: Scenario, sweep: dict[str, list[Any]], **more: Any) -> Study:
    """Return the study with a sweep that a figure's config holds, without the figure's own keys."""
    document = changes.changed(config.document, {"sweep": sweep} | more, config.document.name)
    document.data = {k: x for k, x in document.data.items() if k in constructors.parameters(Study)}
    return read(Study, document)


def load(
    kind: type[Config],
    source: Path | Mapping[str, Any],
    settings: Iterable[str] = (),
    trials: int | None = None,
) -> Config:
    """Read a YAML file or a mapping as a `kind` of config, after `--set` and `--trials`."""
    if isinstance(source, Mapping):
        document = Document("config", changes.copied(source), folder=Path.cwd())
    else:
        document = read_yaml(source)
    return read(kind, changes.with_settings(document, settings, trials))
