"""The figures of `xlsim fig`. Each module here whose name has no underscore in front is one.

A figure has `run(request)`, which fills its folder, and may have `plot(folder)`, which draws from
that folder alone. Its config is configs/NAME.yaml, or configs/SETUP/NAME.yaml. The first line of
its docstring appears in `--help`. Importing it must not load the back end.
"""

import ast
import importlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

import xlsim
from xlsim.study import backend, config, folder
from xlsim.study.documents import Model
from xlsim.study.execution import Execution
from xlsim.study.inputs.text import suggest

if TYPE_CHECKING:
    from xlsim.study.results import Results

PAPER_FIGURES = ("distance", "spread", "sumrate")
SETUPS = ("stated", "fitted")

_PACKAGE = Path(xlsim.__file__).parent
# A wheel has the configs inside the package, a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


class _DryRunEnd(Exception):
    """Ends a figure at the point where it would start to compute."""


@dataclass(frozen=True)
class Request:
    """One figure, as the command line asks for it."""

    name: str
    folder: Path
    setup: str = "stated"
    settings: Sequence[str] = ()
    trials: int | None = None
    execution: Execution = field(default_factory=Execution)

    def load(self, model: type[Model]) -> Model:
        """Return the figure's config as a `model`, after `--set` and `--trials`."""
        path = CONFIGS / self.setup / f"{self.name}.yaml"
        if not path.is_file():
            if self.setup != SETUPS[0]:
                raise ValueError(f"{self.name} has no {self.setup} set-up; leave out --setup")
            path = CONFIGS / f"{self.name}.yaml"
        if self.trials is not None and "trials" not in model.model_fields:
            raise ValueError(f"{self.name} has no trials to set; leave out --trials")
        return config.load(model, path, self.settings, self.trials)

    def run_study(self, study: config.Study, part: str | None = None) -> "Results":
        """Run or resume a study in the figure's folder, or in its subfolder `part`."""
        from xlsim.study.runner import run_study

        figure = None if part else self._describe()
        results = run_study(study, self.folder / (part or ""), self.execution, figure)
        if results is None:
            raise _DryRunEnd
        return results

    @contextmanager
    def output(self, settings: BaseModel) -> Iterator[Path]:
        """Claim the figure's folder for a config, load the back end, and yield the folder."""
        identity = folder.identify(settings)
        if self.execution.dry_run:
            folder.check_owner(self.folder, identity)
            print(f"{self.name}: the config is valid; the figure would go to {self.folder}")
            raise _DryRunEnd
        with folder.claim(self.folder, settings, identity, figure=self._describe()):
            backend.load()
            yield self.folder

    def _describe(self) -> dict[str, Any]:
        return {"name": self.name, "setup": self.setup, "settings": list(self.settings)}


def available() -> dict[str, str]:
    """Return the name and the one-line description of every figure, without importing any."""
    paths = Path(__file__).parent.glob("[!_]*.py")
    return {
        path.stem: (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]
        for path in sorted(paths, key=lambda path: (path.stem not in PAPER_FIGURES, path.stem))
    }


def find(name: str) -> Any:
    """Return the module of a figure."""
    if name not in (names := available()):
        raise ValueError(f"there is no figure {name!r}; {suggest(name, names)}")
    return importlib.import_module(f"{__name__}.{name}")


def make(request: Request) -> None:
    """Run a figure and draw it."""
    module = find(request.name)
    try:
        module.run(request)
    except _DryRunEnd:
        return
    if hasattr(module, "plot"):
        module.plot(request.folder)
    print(f"{request.name}: written to {request.folder}\n")
