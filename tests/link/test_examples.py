import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


def printed(name, capsys, pattern):
    runpy.run_path(str(ROOT / "scripts" / f"example_{name}.py"))
    return re.findall(pattern, capsys.readouterr().out)


def test_ofdm(capsys):
    (line,) = printed("ofdm", capsys, r"BER: (.*)")
    low, middle, high = map(float, line.split())
    assert low > 0.1 and low > middle > high and high < 1e-3


def test_precoder(capsys):
    own, zf = printed("precoder", capsys, r"sum rate (\S+) .* BER (\S+)")
    assert 10 < float(own[0]) < float(zf[0])
    assert 0.2 > float(own[1]) > float(zf[1])


def test_the_neural_detector_beats_the_demapper(capsys):
    gaussian, neural = map(float, printed("neural_detector", capsys, r"BER: (\S+)"))
    assert neural < gaussian / 10


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_full_slot_takes_under_2_gb():
    code = (
        "import runpy; runpy.run_path('scripts/example_full_slot.py'); "
        "print(open('/proc/self/status').read())"
    )
    out = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True
    ).stdout
    # Unit power from 2000 elements over a noise power of 0.2, less a little for the nulls.
    assert 39.8 <= float(re.search(r"SINR: (\S+)", out)[1]) <= 40.0
    assert int(re.search(r"VmHWM:\s+(\d+) kB", out)[1]) * 1024 < 2e9
