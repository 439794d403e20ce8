import copy
import shutil
from pathlib import Path

import pytest
import yaml

import xlsim
from xlsim.study.cli import main

# Tests that keep this array, these users and batches of 4 share their compiled stages.
SMALL = {
    "array": {"num_horizontal": 8, "num_vertical": 6},
    "users": {"num_users": 4, "distance": 20},
    "schemes": {"zf": {"precoder": "zf"}, "mrt": {"precoder": "mrt"}},
    "trials": 10,
}


@pytest.fixture
def write_config(tmp_path):
    """Write the small study, with some top-level keys replaced or (by None) left out."""

    def write_config(**changes):
        config = {k: v for k, v in (copy.deepcopy(SMALL) | changes).items() if v is not None}
        path = tmp_path / "study.yaml"
        path.write_text(yaml.safe_dump(config, sort_keys=False))
        return path

    return write_config


@pytest.fixture
def no_plots(monkeypatch):
    """Leave out a study's plots, which take longer than a small study itself."""
    monkeypatch.setattr("xlsim.study.results.plots.plot", lambda results: None)


@pytest.fixture
def run(tmp_path, no_plots):
    """Call `xlsim run`, without its plots, and return the exit code."""

    def run(config, *options, out="out"):
        arguments = ["run", config, "--out", tmp_path / out, "--batch-size", 4, *options]
        return main(list(map(str, arguments)))

    return run


@pytest.fixture
def compiled(monkeypatch):
    """Treat a few drops as a study that is long enough to be compiled."""
    monkeypatch.setattr("xlsim.study.run.plan.WORTH_COMPILING", 0)


@pytest.fixture
def stored(tmp_path):
    """A copy of a result folder in format 1, as xlsim 0.1.0 wrote it on PyTorch."""
    return shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "stored")


@pytest.fixture
def study(tmp_path, monkeypatch, no_plots):
    """Call `run_study` on the small study, without plots, in the test's folder."""
    monkeypatch.chdir(tmp_path)

    def study(out="out", options=None, **changes):
        config = {k: v for k, v in (SMALL | changes).items() if v is not None}
        return xlsim.run_study(config, out, **(options or {}))

    return study
