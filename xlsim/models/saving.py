"""Loading saved models. Keras finds only classes that were imported, so this imports them all."""

from pathlib import Path
from typing import Any

import keras

import xlsim


def load_model(path: str | Path) -> Any:
    """Load a ``.keras`` file that holds xlsim layers."""
    return keras.saving.load_model(path)


for name in xlsim.__all__:
    if name[0].isupper():
        getattr(xlsim, name)
