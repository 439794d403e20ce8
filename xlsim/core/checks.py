"""Checks of the settings that people type. Each returns the value as a plain Python one."""

import difflib
import math
import numbers
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np


class XlsimWarning(UserWarning):
    """The computation goes on, but perhaps not as its author meant."""


def warn(message: str) -> None:
    """Issue an ``XlsimWarning``."""
    warnings.warn(message, XlsimWarning, stacklevel=3)


def nearest(word: str, choices: Iterable[str]) -> list[str]:
    """The choice that is spelt most like a wrong word, or else those that contain it."""
    choices = list(choices)
    if close := difflib.get_close_matches(word.lower(), choices, n=1):
        return close
    return [choice for choice in choices if len(word) > 2 and word.lower() in choice]


def suggest(word: str, choices: Iterable[str]) -> str:
    """A clause that names the choice nearest to a wrong word, or else all choices."""
    choices = list(choices)
    if near := nearest(word, choices):
        return f"did you mean {' or '.join(map(repr, near))}?"
    return f"choose from {', '.join(choices)}" if choices else "there is none to choose"


def integer(name: str, value: Any, at_least: int = 1, at_most: float = math.inf) -> int:
    """A whole number within limits."""
    value = _unwrapped(value)
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and at_least <= value <= at_most):
        limit = (
            f"of at least {at_least}" if at_most == math.inf else f"from {at_least} to {at_most}"
        )
        raise ValueError(f"{name} must be an integer {limit}, got {value!r}")
    return int(value)


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> float:
    """A finite real number within limits."""
    plain = _unwrapped(value)
    real = isinstance(plain, numbers.Real) and not isinstance(plain, bool) and math.isfinite(plain)
    is_within_limits = (
        real
        and (above is None or plain > above)
        and (at_least is None or plain >= at_least)
        and (at_most is None or plain <= at_most)
    )
    if not is_within_limits:
        limits = {"above": above, "of at least": at_least, "at most": at_most}
        words = " and".join(f" {word} {x:g}" for word, x in limits.items() if x is not None)
        raise ValueError(f"{name} must be a finite number{words}, got {value!r}")
    return float(plain)


def flag(name: str, value: Any) -> bool:
    """True or false. A string such as "false" would count as true, and is refused."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of a few words."""
    if not (isinstance(value, str) and value in options):
        close = difflib.get_close_matches(str(value).lower(), options, n=1)
        hint = f". Did you mean {close[0]!r}?" if close else ""
        words = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {words}, got {value!r}{hint}")
    return value


def instance(name: str, value: Any, kind: type, optional: bool = False) -> Any:
    """An object of a class, or None if that is allowed."""
    if not (isinstance(value, kind) or (optional and value is None)):
        also = " or None" if optional else ""
        raise ValueError(f"{name} must be an instance of {kind.__name__}{also}, got {value!r}")
    return value


def _unwrapped(value: Any) -> Any:
    """The number in an array without axes. Anything else stays as it is."""
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
