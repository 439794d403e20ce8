"""The figures of `xlsim fig`. Each module here whose name has no underscore in front is one.

A figure has `run(request)`, which fills its folder, and `plot(folder)`, which draws from that
folder alone. Its config is configs/NAME.yaml, or configs/SETUP/NAME.yaml. The first line of
its docstring appears in `--help`. Importing it must not load the back end.
"""

import ast
import importlib
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xlsim
from xlsim.core import constructors
from xlsim.core.checks import suggest
from xlsim.study import runner
from xlsim.study.config import schema
from xlsim.study.results import folder
from xlsim.study.results.loading import Results
from xlsim.study.run import process
from xlsim.study.run.plan import Execution

PAPER_FIGURES = ("distance", "spread", "sumrate")
SETUPS = ("stated", "fitted")

_PACKAGE = Path(xlsim.__file__).parent
# A wheel has the configs inside the package, a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


class _DryRunEnd(Exception):
    """Ends a figure at the point where it would start to compute."""


@dataclass(frozen=True)
class Request:
    """One figure, as the command line asks for it. `settings` holds the values of `--set`."""

    name: str
    folder: Path
    setup: str = "stated"
    settings: Sequence[str] = ()
    trials: int | None = None
    execution: Execution = field(default_factory=Execution)

    def load(self, kind: type[schema.AnyConfig]) -> schema.AnyConfig:
        """Return the figure's config as a `kind`, after `--set` and `--trials`."""
        path = CONFIGS / self.setup / f"{self.name}.yaml"
        if not path.is_file():
            if self.setup != SETUPS[0]:
                raise ValueError(f"{self.name} has no {self.setup} set-up; leave out --setup")
            path = CONFIGS / f"{self.name}.yaml"
        if self.trials is not None and "trials" not in constructors.parameters(kind):
            raise ValueError(f"{self.name} has no trials to set; leave out --trials")
        return schema.load(kind, path, self.settings, self.trials)

    def run_study(self, study: schema.Study, part: str = "") -> Results:
        """Run or resume a study in the figure's folder, or in its subfolder `part`."""
        plan = runner.make_plan(study, self.execution)
        results = runner.run(study, plan, self.folder / part, None if part else self._describe())
        if results is None:
            raise _DryRunEnd
        _print_rates(f"{self.name}, {part}" if part else self.name, results)
        return results

    @contextmanager
    def output(self, config: schema.Scenario) -> Iterator[Path]:
        """Claim the figure's folder for a config, load the back end, and yield the folder."""
        identity = config.written(identity=True)
        if self.execution.dry_run:
            folder.owned_record(self.folder, config, identity)
            print(f"{self.name}: the config is valid; the figure would go to {self.folder}")
            raise _DryRunEnd
        with folder.claim(self.folder, config, identity) as record:
            process.load_backend()
            record["figure"] = self._describe()
            folder.begin(self.folder, record, config.written())
            yield self.folder

    def _describe(self) -> dict[str, Any]:
        return {"name": self.name, "setup": self.setup, "settings": list(self.settings)}


def _print_rates(title: str, results: Results) -> None:
    """Print, in a few lines, the range of each scheme's mean sum rate over a study's points."""
    summary = results.summary
    print(
        f"{title}: {len(results.points())} point(s) of {summary.trials.max():,} drops, "
        f"{summary.flagged_users.sum():,} users flagged; mean sum rate (bit/s/Hz)"
    )
    spans = []
    for name, rates in summary.groupby("scheme", sort=False).mean_sum_rate:
        least, most = f"{rates.min():.0f}", f"{rates.max():.0f}"
        spans.append(f"{name} {least}" if least == most else f"{name} {least} to {most}")
    print(textwrap.fill(", ".join(spans), width=100, initial_indent="  ", subsequent_indent="  "))


def available() -> dict[str, str]:
    """Return the name and the one-line description of every figure, without importing any."""
    paths = Path(__file__).parent.glob("[!_]*.py")
    descriptions = {}
    for path in sorted(paths, key=lambda path: (path.stem not in PAPER_FIGURES, path.stem)):
        docstring = ast.get_docstring(ast.parse(path.read_bytes())) or ""
        descriptions[path.stem] = docstring.partition("\n")[0]
    return descriptions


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
    module.plot(request.folder)
    pictures = ", ".join(map(str, sorted(request.folder.glob("*.png"))))
    print(f"  picture: {pictures}, with its PDF and summary.csv")
