"""Checks of the settings that people type. Each returns the value as a plain Python one."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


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
    if not (
        real
        and (above is None or plain > above)
        and (at_least is None or plain >= at_least)
        and (at_most is None or plain <= at_most)
    ):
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


def seed(value: Any) -> int:
    """The seed of a random stream."""
    return integer("seed", value, at_least=0)


def spread(name: str, value: Any, limit: float) -> float:
    """The half-width of a range of angles, in degrees."""
    return number(name, value, at_least=0, at_most=limit)


def decibels(name: str, value: Any) -> float:
    """A ratio in dB whose linear value single precision can hold."""
    return number(name, value, at_least=-300, at_most=300)


def regularization(value: Any) -> float | None:
    """What a precoder adds to the diagonal of a Gram matrix; "mmse" or None is the MMSE value."""
    is_mmse = value is None or (isinstance(value, str) and value == "mmse")
    return None if is_mmse else number("regularization", value, at_least=0)


def _unwrapped(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
