"""The one place that imports Sionna: version 1.2 on TensorFlow, version 2 on PyTorch.

Both versions name their blocks alike, so the rest of the package is written once.
"""

import importlib
from typing import Any, NamedTuple

from xlsim.core.ops import BACKEND


class _Requirement(NamedTuple):
    """The Sionna that fits a back end: its oldest release, our extra, and what pip is asked for."""

    oldest: tuple[int, ...]
    extra: str
    pip: str


_FITTING = {
    "tensorflow": _Requirement((1, 2, 2), "sionna", "sionna-no-rt>=1.2.2,<2"),
    "torch": _Requirement((2, 2), "sionna2", "sionna-no-rt>=2.2,<3"),
}


def check_version(version: str | None, backend: str, owner: str = "xlsim.link") -> None:
    """Raise ImportError, with the cure, unless Sionna `version` (None: absent) fits `backend`."""
    oldest, extra, requirement = _FITTING[backend]
    install = f'`pip install "{requirement}"` (in a clone of xlsim: `pip install ".[{extra}]"`)'
    if version is None:
        raise ImportError(f"{owner} needs Sionna. Install it with {install}.")
    release = tuple(int(part) for part in version.split(".")[:3] if part.isdigit())
    if release[0] == oldest[0] and release >= oldest:
        return
    for other, fitting in _FITTING.items():
        if other != backend and release[0] == fitting.oldest[0]:
            raise ImportError(
                f"Sionna {version} runs on {other}, but Keras runs on {backend}. Either set "
                f"KERAS_BACKEND={other} before starting Python, or replace Sionna with {install}."
            )
    raise ImportError(f"{owner} does not work with Sionna {version}. Replace it with {install}.")


def installed_version() -> str | None:
    """Read the version from the top package, which loads neither TensorFlow nor PyTorch."""
    try:
        package = importlib.import_module("sionna")
    except ModuleNotFoundError as error:
        if error.name != "sionna":
            raise
        return None
    # The ray tracer alone, or the remains of an uninstall, leave a package with no version.
    return getattr(package, "__version__", None)


def load(owner: str, package: str = "phy") -> Any:
    """``sionna.phy`` or ``sionna.sys``, for the part of xlsim called ``owner``."""
    check_version(installed_version(), BACKEND, owner)
    return importlib.import_module(f"sionna.{package}")
