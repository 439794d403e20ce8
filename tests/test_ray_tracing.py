"""The example with Sionna RT, in a process of its own. It is skipped without RT or LLVM."""

import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import xlsim
from tests.support import channels

SCRIPT = Path(__file__).parents[1] / "scripts" / "example_ray_tracing.py"
USERS = [[-25.0, 2.0, 8.0], [-15.0, -6.0, 1.5], [10.0, 5.0, 1.5]]
PANEL = {"position": (-30, 0, 10), "orientation": (20, 12, -15), "polarization": "cross"}

pytestmark = pytest.mark.slow


def python(*arguments, folder):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


@pytest.fixture(autouse=True)
def ray_tracer(tmp_path):
    if not any(metadata.distributions(name="sionna-rt")):
        pytest.skip("needs sionna-rt")
    if python("-c", "import sionna.rt", folder=tmp_path).returncode:
        pytest.skip("sionna-rt finds neither LLVM nor CUDA")


def test_line_of_sight_agrees_with_the_near_field_channel(tmp_path):
    code = (
        f"import runpy, numpy, xlsim; trace = runpy.run_path({str(SCRIPT)!r})['trace'];"
        f"numpy.save('h.npy', trace(xlsim.URA(16, 8, 28e9, **{PANEL}), numpy.array({USERS}), 0))"
    )
    assert (done := python("-c", code, folder=tmp_path)).returncode == 0, done.stderr
    array = xlsim.URA(16, 8, 28e9, **PANEL)
    traced = array.from_sionna(np.load(tmp_path / "h.npy")[:, 0, 0, :, 0, 4])
    ratio = traced / channels([USERS], array, path_loss=True, pattern="38.901")[0]
    assert abs(np.angle(ratio)).max() < 0.006
    np.testing.assert_allclose(abs(ratio), 1, rtol=1e-3)


def test_the_example_runs_its_study_without_a_warning(tmp_path):
    done = python(SCRIPT, folder=tmp_path)
    assert done.returncode == 0 and "XlsimWarning" not in done.stderr, done.stderr
    rates = xlsim.load_results(tmp_path / "results" / "street" / "study").drops.sum_rate.mean(
        "drop"
    )
    assert (rates.sel(scheme="rzf") > 1.5 * rates.sel(scheme="mrt")).all()
