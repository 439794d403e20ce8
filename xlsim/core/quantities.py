"""Numbers as people type them: with units, decimal commas or thousands separators, and ranges."""

import functools
import math
import re
from typing import Any

import numpy as np

from xlsim.core.checks import warn

MAX_RANGE_LENGTH = 10_000
_MAX_EXPONENT = 30

# The factor from each unit to the one that xlsim works in. None marks a logarithmic unit.
UNITS: dict[str, dict[str, float | None]] = {
    "number": {},
    "length": {"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048},
    "angle": {"deg": 1, "rad": 180 / math.pi},
    "frequency": {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12},
    "power": {"W": 1, "kW": 1e3, "mW": 1e-3, "uW": 1e-6, "dBm": None, "dBW": None},
    "level": {"dB": 1},
    "time": {"s": 1, "ms": 1e-3, "us": 1e-6},
    "speed": {"m/s": 1, "km/h": 1 / 3.6},
    "size": {"B": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9, "MiB": 2**20, "GiB": 2**30},
}
KINDS = {
    "": "number",
    "m": "length",
    "deg": "angle",
    "Hz": "frequency",
    "W": "power",
    "dB": "level",
    "s": "time",
    "m/s": "speed",
    "B": "size",
}
_SPELLINGS = {
    r"met(er|re)s?": "m",
    r"kilomet(er|re)s?": "km",
    r"feet": "ft",
    r"degrees?|[°º]": "deg",
    r"radians?": "rad",
    r"watts?": "w",
    r"[\u00b5\u03bc]s": "us",
    r"[\u00b5\u03bc]w": "uw",
}
_QUANTITY = re.compile(
    r"([+-]?(?:[0-9]|[.,][0-9])(?:[0-9.,]|['\u2019 _](?=[0-9]{3}))*(?:[eE][+-]?[0-9]+)?)\s*(\D*)"
)
_RANGES = ("linspace", "geomspace", "logspace")


def split_quantity(text: str) -> tuple[str, str]:
    """Split "28 GHz" into its digits and its unit; raise ValueError if it is not a number."""
    match = _QUANTITY.fullmatch(re.sub("[\u2212\u2013]", "-", text).strip())
    if not match:
        raise ValueError(f"{text!r} is not a number")
    return match[1], match[2]


def decimal_mark(digits: str) -> str | None:
    """Return the decimal mark that a number proves, or None for such as "12" and "1,234"."""
    marks = re.findall("[.,]", digits)
    if not marks or re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", digits):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "." if marks[0] == "," else ","
    return marks[-1]


def to_float(digits: str, decimal: str) -> float:
    """Read a number whose decimal mark is known; other marks must group thousands."""
    whole, rest = re.split(f"(?=[{decimal}eE]|$)", digits, maxsplit=1)
    if re.fullmatch(r"[+-]?(\d*|[1-9]\d{0,2}(\D\d{3})+)", whole) and re.fullmatch(
        rf"([{decimal}]\d*)?([eE].*)?", rest
    ):
        value = float(re.sub(r"[^\d+-]", "", whole) + rest.replace(",", "."))
        if math.isfinite(value):
            return value
    raise ValueError(f"{digits!r} is not a finite number with {decimal!r} as its decimal mark")


@functools.lru_cache(maxsize=256)
def find_unit(unit: str, kind: str) -> str:
    """Return the standard spelling of a unit; raise ValueError if it does not measure `kind`."""
    key = unit.lower()
    key = next((name for form, name in _SPELLINGS.items() if re.fullmatch(form, key)), key)
    for name in UNITS[kind]:
        if name.lower() == key and unit != "MW":  # a megawatt is not a milliwatt
            return name
    if not UNITS[kind]:
        raise ValueError(f"expected a plain number, without {unit!r}")
    raise ValueError(f"{unit!r} is not a unit of {kind}; use {', '.join(UNITS[kind])}")


def convert(value: float, unit: str, kind: str) -> float:
    """Convert to metres, degrees, hertz, watts, decibels or bytes; no unit means those."""
    if not unit:
        return value
    name = find_unit(unit, kind)
    factor = UNITS[kind][name]
    if factor is None:
        if abs(value) > 10 * _MAX_EXPONENT:
            raise ValueError(f"{value:g} {name} is beyond the limit of ±{10 * _MAX_EXPONENT} dB")
        return 10 ** ((value - (30 if name == "dBm" else 0)) / 10)
    # Rounding makes "7 cm" the very same number as 0.07.
    return value if factor == 1 else float(f"{value * factor:.15g}")


def number_and_unit(value: Any) -> tuple[float, str]:
    """Read one value of a config, where a point is always a decimal point."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"expected a number, got {value!r}")
    digits, unit = split_quantity(str(value))
    mark = decimal_mark(digits)
    if mark is None and "," in digits:
        raise ValueError(
            f"{value!r} is ambiguous; write {digits.replace(',', '')} or {digits.replace(',', '.')}"
        )
    number = to_float(digits, mark or ".")
    if may_be_several(digits):
        warn(f"{value!r} is read as the one number {number:g}; several need commas between them")
    return number, unit


def may_be_several(text: str) -> bool:
    """Whether spaces may part numbers, as in "50 100", and not thousands, as in "10 000"."""
    return bool(re.search(r"\d +[1-9]", text)) and not re.search(r"\d +0\d\d", text)


def quantity(value: Any, kind: str) -> float:
    """Read a number or a text such as "28 GHz" as a `kind` of `UNITS`."""
    return convert(*number_and_unit(value), kind)


def expand_range(value: Any) -> Any:
    """Turn `{linspace: [first, last, count]}` into a list; return anything else as it is.

    `linspace`, `geomspace` and `logspace` mean what they do in NumPy, so the last takes exponents.
    They may also be written as calls. A unit on both ends is carried over to every value.
    """
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, str) and (call := re.fullmatch(r"(\w+space)\s*\((.*)\)", value)):
        value = {call[1]: call[2].split(",")}
    if not (isinstance(value, dict) and len(value) == 1 and next(iter(value)) in _RANGES):
        return value
    [(name, arguments)] = value.items()
    if not isinstance(arguments, list) or len(arguments) != 3:
        raise ValueError(f"{name} takes [first, last, count], got {arguments!r}")
    (first, unit), (last, last_unit) = map(number_and_unit, arguments[:2])
    count = quantity(arguments[2], "number")
    if unit.lower() != last_unit.lower():
        raise ValueError(f"both ends of {name} need the same unit, got {unit!r} and {last_unit!r}")
    if not (count.is_integer() and 1 <= count <= MAX_RANGE_LENGTH):
        raise ValueError(f"{name} gives 1 to {MAX_RANGE_LENGTH:,} values, not {count:g}")
    if name == "logspace" and (unit or max(abs(first), abs(last)) > _MAX_EXPONENT):
        raise ValueError(
            f"logspace takes plain exponents of ten within ±{_MAX_EXPONENT}, got {arguments[:2]}; "
            "geomspace takes the first and last value"
        )
    if name == "geomspace" and not first * last > 0:
        raise ValueError(f"the ends of geomspace need one sign, got {first:g} and {last:g}")
    values = [float(f"{x:.12g}") for x in getattr(np, name)(first, last, int(count))]
    return [f"{x!r} {unit}" for x in values] if unit else values
