import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests are small, and run side by side

import pytest
from hypothesis import settings

from xlsim.study.run.process import OWN_PROCESS

# Tests are small, so compiling is most of their time. One in test_modes.py runs XLA as it comes.
os.environ.setdefault("XLA_FLAGS", f"{OWN_PROCESS['XLA_FLAGS']} --xla_backend_optimization_level=0")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    if os.environ.get("KERAS_BACKEND") == "torch":
        for item in items:
            if item.get_closest_marker("tensorflow"):
                item.add_marker(pytest.mark.skip(reason="tests TensorFlow's graph or XLA mode"))
