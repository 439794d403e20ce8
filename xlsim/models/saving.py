"""Loading saved models. Keras finds only classes that were imported, so this imports them all."""

from pathlib import Path
from typing import Any

import keras

import xlsim
from xlsim.core import checks


def load_model(path: str | Path) -> Any:
    """Load a ``.keras`` file that holds xlsim layers, from this or an earlier release.

    The model has its settings, its weights and its count of drops, so it goes on where it stopped.
    Import your own classes first. Keras's safe mode stays on: a loss that is a lambda is left out,
    so ``compile`` the model again before you train it further.

    Example:
        >>> import xlsim
        >>> xlsim.Downlink(None, xlsim.WMMSE(iterations=5)).save("wmmse.keras")
        >>> xlsim.load_model("wmmse.keras").precoder.iterations
        5
    """
    try:
        return keras.saving.load_model(path)
    except ValueError as error:
        if "lambda" not in str(error):
            raise
    # A plain Keras model around xlsim's layers saves its loss. Any other lambda is refused again.
    model = keras.saving.load_model(path, compile=False)
    checks.warn("the model is loaded without its loss, a lambda, so call compile() before fit()")
    return model


for name in xlsim.__all__:
    if name[0].isupper():
        getattr(xlsim, name)
