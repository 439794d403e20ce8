import runpy
import subprocess
import sys
from types import SimpleNamespace

import pytest

from xlsim.core import ops, sionna
from xlsim.link import seam


@pytest.mark.parametrize(
    ("version", "backend", "cure"),
    [
        (None, "tensorflow", r'pip install "sionna-no-rt>=1.2.2,<2".*pip install "\.\[sionna\]"'),
        (None, "torch", r'pip install "sionna-no-rt>=2.2,<3".*pip install "\.\[sionna2\]"'),
        ("2.2.0", "tensorflow", "set KERAS_BACKEND=torch .* or replace .*>=1.2.2,<2"),
        ("1.2.2", "torch", "set KERAS_BACKEND=tensorflow .* or replace .*>=2.2,<3"),
        ("0.19.2", "tensorflow", "not work with Sionna 0.19.2.*>=1.2.2,<2"),
        ("1.2.1", "tensorflow", "not work with Sionna 1.2.1"),
        ("2.0.1", "torch", "not work with Sionna 2.0.1"),
        ("3.0.0", "torch", "not work with Sionna 3.0.0"),
    ],
)
def test_a_sionna_that_does_not_fit_gets_the_cure(version, backend, cure):
    with pytest.raises(ImportError, match=cure):
        sionna.check_version(version, backend)


@pytest.mark.parametrize(
    ("package", "message"),
    [
        (None, "needs Sionna"),
        (SimpleNamespace(), "needs Sionna"),
        (SimpleNamespace(__version__="1.2.2" if ops.BACKEND == "torch" else "2.2.0rc1"), "Keras"),
    ],
)
def test_the_import_checks_before_it_loads_any_block(monkeypatch, package, message):
    monkeypatch.setitem(sys.modules, "sionna", package)
    with pytest.raises(ImportError, match=message):
        runpy.run_path(seam.__file__)


@pytest.mark.skipif(ops.BACKEND != "torch", reason="about the PyTorch back end")
@pytest.mark.slow
def test_pytorch_never_loads_tensorflow():
    # In a process of its own, since Keras's predict() in another test loads it.
    code = (
        "import sys, xlsim; xlsim.link.Link(xlsim.Downlink(None, xlsim.ZF())); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "sionna.phy" in modules and "tensorflow" not in modules
