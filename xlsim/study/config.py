"""A whole config: the scenario that is simulated, and the study that compares schemes in it."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    Field,
    PrivateAttr,
    field_validator,
    model_serializer,
    model_validator,
)

import xlsim
from xlsim.core.units import PAPER_NOISE_POWER
from xlsim.study import documents
from xlsim.study.documents import Model
from xlsim.study.fields import (
    BadKeyError,
    Count,
    Frequency,
    Level,
    PositivePower,
    Power,
    Section,
    Values,
    Whole,
    choice,
)
from xlsim.study.inputs.text import warn
from xlsim.study.inputs.yaml_file import Document, read_yaml
from xlsim.study.sections import Array, Channel, Estimate, Scheme, Throughput, Users

PAPER_TRIALS = 1000
MAX_POINTS = 10_000
MAX_SCHEMES = 100
MAX_SWEPT_KEYS = 16


def _scheme_name(name: str) -> str:
    if not name.strip() or not name.isprintable() or len(name) > 100:
        raise ValueError(f"a scheme's name is one line of 1 to 100 characters, got {name!r:.120}")
    return name


Schemes = Annotated[
    dict[Annotated[str, AfterValidator(_scheme_name)], Scheme],
    Field(min_length=1, max_length=MAX_SCHEMES),
]


class Scenario(Section):
    """Everything that the schemes share. The defaults are the paper's."""

    array: Array = Array()
    users: Users = Users()
    channel: Channel = Channel()
    estimate: Estimate = Estimate()
    tx_power: PositivePower = 1.0
    noise_power: Power | None = None
    bandwidth: Frequency | None = None
    noise_figure_db: Annotated[Level, Field(ge=0)] | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**31)] = 1
    precision: Annotated[str, choice("single", "double")] = "single"

    _document: Document | None = PrivateAttr(None)

    @property
    def noise(self) -> float:
        """The noise power, however it was given."""
        if self.bandwidth is not None:
            return float(xlsim.thermal_noise(self.bandwidth, self.noise_figure_db or 0.0))
        return PAPER_NOISE_POWER if self.noise_power is None else self.noise_power

    @property
    def document(self) -> Document:
        """The config as it was written."""
        return self._document or Document("config", self.model_dump(exclude_unset=True))

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """Return a validated copy with dotted keys, such as "users.distance", changed."""
        return from_document(
            type(self), documents.changed(self.document, changes, self.document.name)
        )

    @property
    def is_random(self) -> bool:
        """Whether anything beyond the users' places is drawn anew for each drop."""
        return bool(
            self.channel.scatterers or self.channel.visibility or not self.estimate.is_exact
        )

    @property
    def has_positions(self) -> bool:
        """Whether the users' places are known, as they are not for a channel file alone."""
        return self.channel.file is None or self.users.file is not None

    @model_validator(mode="after")
    def _noise_fits(self) -> Self:
        if self.bandwidth is None:
            self.refuse(("noise_figure_db",), "needs a bandwidth")
        else:
            self.refuse(("noise_power",), "give either this or bandwidth, not both")
        if self.channel.path_loss and self.noise == PAPER_NOISE_POWER:
            cause = (
                f"the paper's noise power, {PAPER_NOISE_POWER}, belongs to a channel without path "
                "loss; give noise_power (such as -94 dBm), or bandwidth and noise_figure_db"
            )
            if self.noise_power is None:
                raise BadKeyError(("channel", "path_loss"), cause)
            warn(cause)
        if self.bandwidth and not (self.channel.path_loss or self.channel.file):
            warn("thermal noise without channel.path_loss gives an SNR that no real link has")
        return self

    @model_validator(mode="after")
    def _users_fit_channel(self) -> Self:
        if not self.has_positions:
            cause = "generated users are not those of channel.file; give their users.file, or none"
            if keys := self.users.given(*Users.model_fields):
                raise BadKeyError(("users", keys[0]), cause)
            if self.estimate.angle_error:
                raise BadKeyError(("estimate", "angle_error"), "needs the positions in users.file")
        return self

    @model_serializer(mode="wrap")
    def _without_unused_users(self, dump: Any) -> Any:
        return {k: v for k, v in dump(self).items() if k != "users" or self.has_positions}


class Study(Scenario):
    """Schemes to compare on the same drops, at every point of a sweep."""

    schemes: Schemes
    sweep: Annotated[dict[str, Values[Any]], Field(max_length=MAX_SWEPT_KEYS)] = Field(
        default_factory=dict
    )
    trials: Count = PAPER_TRIALS
    throughput: Throughput | None = None

    def study(self, changes: Mapping[str, Any] | None = None) -> "Study":
        """Return a plain `Study` with dotted keys changed, without the keys of a subclass."""
        document = documents.changed(self.document, changes or {}, self.document.name)
        document.data = {k: v for k, v in document.data.items() if k in Study.model_fields}
        return from_document(Study, document)

    @field_validator("sweep", mode="before")
    @classmethod
    def _empty_sweep(cls, value: Any) -> Any:
        return {} if value is None else value

    @field_validator("throughput", mode="before")
    @classmethod
    def _switch(cls, value: Any) -> Any:
        return ({} if value else None) if isinstance(value, bool) else value

    @field_validator("sweep")
    @classmethod
    def _sweep_is_possible(cls, sweep: dict[str, list[Any]]) -> dict[str, list[Any]]:
        for key in sweep:
            if key in ("schemes", "trials") or key.partition(".")[0] == "sweep":
                raise BadKeyError(key, "cannot be swept")
            if outer := [other for other in sweep if key.startswith(f"{other}.")]:
                raise BadKeyError(key, f"is part of {outer[0]}, which is swept too")
        count = math.prod(map(len, sweep.values()))
        if count > MAX_POINTS:
            raise ValueError(f"has {count:,} points; the limit is {MAX_POINTS:,}")
        return sweep


def from_document(model: type[Model], document: Document) -> Model:
    """Validate a document as a `model`; a scenario remembers the document."""
    is_study = issubclass(model, Study)
    config = documents.validate(model, documents.at_first_point(document) if is_study else document)
    if isinstance(config, Scenario):
        config._document = document
    return config


def load(
    model: type[Model], path: Path, settings: Iterable[str] = (), trials: int | None = None
) -> Model:
    """Read a YAML file as a `model`, after the command line's `--set` and `--trials`.

    Raises:
        ValueError: With the file, line, key and cause.
    """
    return from_document(model, documents.with_settings(read_yaml(path), settings, trials))
