"""The key `pattern` as a mapping, which names a file or a function."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from xlsim.core import constructors
from xlsim.core.settings import ReadBy
from xlsim.geometry.patterns import DEFAULT_STEP, STEP, ElementPattern
from xlsim.io.form import TableForm
from xlsim.study import catalogue
from xlsim.study.catalogue import Spec


@dataclasses.dataclass(frozen=True)
class PatternFunction:
    """The keys that name a function."""

    function: Annotated[str, ReadBy(str)]
    step: Annotated[float, STEP] = DEFAULT_STEP


class PatternSpec(Spec):
    """A pattern that is tabulated when its config is read. Its `instance` is that table.

    So workers need neither the file nor the function, and any edit that changes a gain makes
    another config of it.
    """

    def settings(self, identity: bool = False, defaults: bool = False) -> dict[str, Any]:
        if identity:
            return {"gains": catalogue.plain(vars(self.instance))}
        return super().settings(identity, defaults)

    def build(self, adapt: Callable[[Any], Any] | None = None) -> ElementPattern:
        return self.instance


def pattern_keys(data: Any, read_path: Callable[[Any], Path]) -> dict[str, constructors.Parameter]:
    """Return the keys that a mapping may have: those of a function, or those of a file."""
    if "function" in data:
        return constructors.parameters(PatternFunction)
    file = constructors.Parameter(constructors.REQUIRED, Path, False, ReadBy(read_path), ())
    return {"file": file} | constructors.parameters(TableForm)


def tabulated(parameters: dict[str, constructors.Parameter], given: dict[str, Any]) -> PatternSpec:
    """Read the file, or call the function, that the checked keys name."""
    if "file" in given:
        pattern = ElementPattern.from_file(**given)
    else:
        function = catalogue.load_function(given["function"])
        pattern = ElementPattern.from_function(function, given.get("step", DEFAULT_STEP))
    return PatternSpec("pattern", parameters, ElementPattern, given=given, instance=pattern)
