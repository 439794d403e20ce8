"""Load TensorFlow or PyTorch without their start-up messages."""

import importlib
import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

# With XLA's older CPU code generator the schemes compile in about half the time, and run no slower.
# A version of XLA without this option ignores it.
_XLA_FLAGS = "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters"


def load(module: str = "xlsim.core.ops") -> None:
    """Import a module that loads the back end. Setting TF_CPP_MIN_LOG_LEVEL=0 shows the log."""
    if module not in sys.modules:
        os.environ.setdefault("XLA_FLAGS", _XLA_FLAGS)
        is_verbose = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "0"
        with nullcontext() if is_verbose else _held_stderr():
            importlib.import_module(module)
        if not is_verbose:  # it takes the stages of five schemes for one that is traced five times
            logging.getLogger("tensorflow").setLevel(logging.ERROR)
    import keras

    keras.config.disable_traceback_filtering()  # it buries a layer's message under its arguments


@contextmanager
def _held_stderr() -> Iterator[None]:
    """Hold back what native code writes to standard error, and show it only after a failure."""
    sys.stderr.flush()
    original = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except Exception:
            held.seek(0)
            os.write(original, held.read())
            raise
        finally:
            os.dup2(original, 2)
            os.close(original)
