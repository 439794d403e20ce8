"""Numbers as people type them: with units, decimal commas or thousands separators, and ranges."""

import functools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from xlsim.core.checks import warn

MAX_RANGE_LENGTH = 10_000
_MAX_EXPONENT = 30  # of ten
_MAX_DECIBELS = 10 * _MAX_EXPONENT
_PLAINLY_DEFAULT_UNIT = 1e5  # in [2e9, "28 GHz"], nobody means 2e9 GHz

_METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}
_ZERO_LEVEL_DB = {"dBm": 30, "dBW": 0}  # how far below one watt the level 0 lies
WAVELENGTHS = "lambda"

# For each kind of quantity, the factor from each unit to the first, in which xlsim works.
# A power may also have a logarithmic unit, which has no factor.
UNITS: dict[str, dict[str, float]] = {
    "number": {},
    "length": _METRES,
    "element offset": _METRES | {WAVELENGTHS: 1},  # the array converts wavelengths
    "angle": {"deg": 1, "rad": 180 / math.pi},
    "frequency": {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12},
    "power": {"W": 1, "kW": 1e3, "mW": 1e-3, "uW": 1e-6, "dBm": math.nan, "dBW": math.nan},
    "level": {"dB": 1},
    "antenna gain": {"dBi": 1, "dB": 1},
    "time": {"s": 1, "ms": 1e-3, "us": 1e-6},
    "speed": {"m/s": 1, "km/h": 1 / 3.6},
    "size": {"B": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9, "MiB": 2**20, "GiB": 2**30},
}
# The kind that each of xlsim's own units measures.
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
# Other ways to write a unit, in lower case.
_SPELLINGS = {
    r"met(er|re)s?": "m",
    r"kilomet(er|re)s?": "km",
    r"centimet(er|re)s?": "cm",
    r"millimet(er|re)s?": "mm",
    r"feet": "ft",
    r"lambdas|wavelengths?|λ": WAVELENGTHS,
    r"degrees?|[°º]": "deg",
    r"radians?": "rad",
    r"watts?": "w",
    r"[\u00b5\u03bc]s": "us",
    r"[\u00b5\u03bc]w": "uw",
}
_QUANTITY = re.compile(
    r"""
    (   [+-]? (?: [0-9] | [.,][0-9] )
        (?: [0-9.,] | ['\u2019\ _] (?=[0-9]{3}) )*      # digits, and marks between them
        (?: [eE] [+-]? [0-9]+ )?
    )
    \s* (\D*)                                           # the unit
    """,
    re.VERBOSE,
)
_TYPESET_MINUS = re.compile("[\u2212\u2013]")
_RANGES = ("linspace", "geomspace", "logspace")

# Ten with three decimals in English, and ten thousand in German.
ROUND_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}\.000")


class ThreeDecimals(float):
    """A number that was typed like 10.000. It prints so, and `whole_number` can refuse it."""

    def __str__(self) -> str:
        return f"{self:.3f}"


def split_quantity(text: str) -> tuple[str, str]:
    """Split "28 GHz" into its digits and its unit; raise ValueError if it is not a number."""
    match = _QUANTITY.fullmatch(_TYPESET_MINUS.sub("-", text).strip())
    if not match:
        raise ValueError(f"{text!r} is not a number")
    return match[1], match[2]


def decimal_mark(digits: str) -> str | None:
    """Return the decimal mark that a number proves, or None for such as "12" and "1,234"."""
    marks = re.findall("[.,]", digits)
    if not marks or re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", digits):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:  # a mark that repeats groups thousands
        return "." if marks[0] == "," else ","
    return marks[-1]


def to_float(digits: str, decimal: str) -> float:
    """Read a number whose decimal mark is known; other marks must group thousands."""
    whole, rest = re.split(f"(?=[{decimal}eE]|$)", digits, maxsplit=1)
    has_sound_groups = re.fullmatch(r"[+-]?(\d*|[1-9]\d{0,2}(\D\d{3})+)", whole)
    has_sound_decimals = re.fullmatch(rf"([{decimal}]\d*)?([eE].*)?", rest)
    if has_sound_groups and has_sound_decimals:
        value = float(re.sub(r"[^\d+-]", "", whole) + rest.replace(",", "."))
        if math.isfinite(value):
            return value
    raise ValueError(f"{digits!r} is not a finite number with {decimal!r} as its decimal mark")


@functools.lru_cache(maxsize=256)
def standard_unit(unit: str, kind: str) -> str | None:
    """Return the standard spelling of a unit, or None if it does not measure `kind`."""
    if unit == "MW":  # a megawatt is not a milliwatt
        return None
    spelling = unit.lower()
    for pattern, name in _SPELLINGS.items():
        if re.fullmatch(pattern, spelling):
            spelling = name
    return next((name for name in UNITS[kind] if name.lower() == spelling), None)


def find_unit(unit: str, kind: str) -> str:
    """Return the standard spelling of a unit; raise ValueError if it does not measure `kind`."""
    if name := standard_unit(unit, kind):
        return name
    if not UNITS[kind]:
        raise ValueError(f"expected a plain number, without {unit!r}")
    raise ValueError(f"{unit!r} is not a unit of {kind}; use {', '.join(UNITS[kind])}")


def default_unit(kind: str) -> str:
    """Return the unit of a number of some kind that is written without one."""
    return next(iter(UNITS[kind]), "")


def convert(value: float, unit: str, kind: str) -> float:
    """Convert to metres, degrees, hertz, watts, decibels or bytes; no unit means those."""
    if not unit:
        return value
    name = find_unit(unit, kind)
    if name in _ZERO_LEVEL_DB:
        if abs(value) > _MAX_DECIBELS:
            raise ValueError(f"{value:g} {name} is beyond the limit of ±{_MAX_DECIBELS} dB")
        return 10 ** ((value - _ZERO_LEVEL_DB[name]) / 10)
    factor = UNITS[kind][name]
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
    """Whether spaces may separate numbers, as in "50 100", and not thousands, as in "10 000"."""
    return bool(re.search(r"\d +[1-9]", text)) and not re.search(r"\d +0\d\d", text)


def quantity(value: Any, kind: str) -> float:
    """Read a number or a text such as "28 GHz" as a `kind` of `UNITS`."""
    return convert(*number_and_unit(value), kind)


def whole_number(value: Any) -> int:
    """Read a count, which may be written as 1e4 or "10 000"."""
    typed = str(value).strip()
    if ROUND_THOUSANDS.fullmatch(typed):
        small, large = typed.removesuffix(".000"), typed.replace(".", "")
        raise ValueError(f"{typed} is ambiguous; write {small} or {large}")
    number = float(quantity(value, "number"))
    if not number.is_integer():
        raise ValueError(f"expected a whole number, got {value!r}")
    return int(number)


def check_units_of_list(name: str, values: Sequence[Any]) -> None:
    """Object to a list in which one unit may be meant for all, as in `[10, 20, "30 dBm"]`.

    A unit belongs to its own value alone. That is no matter if it is the default unit, or if the
    other values are zeros and it is linear.

    Raises:
        ValueError: The numbers form a series, and only the last has a unit. Any other mixture of
            values with and without a unit draws a warning.
    """
    try:
        typed = [split_quantity(str(value)) for value in values if value is not None]
        numbers = [to_float(digits, ".") for digits, _ in typed]
    except ValueError:
        return  # not a list of quantities
    units = [unit for _, unit in typed]
    bare = [number for number, unit in zip(numbers, units, strict=True) if not unit]
    bare = [number for number in bare if abs(number) < _PLAINLY_DEFAULT_UNIT]
    for unit in filter(None, units):
        kind = next((kind for kind in UNITS if standard_unit(unit, kind)), None)
        if kind is None or find_unit(unit, kind) == default_unit(kind):
            continue
        is_logarithmic = find_unit(unit, kind) in _ZERO_LEVEL_DB
        if not (any(bare) or (bare and is_logarithmic)):
            continue
        listed = ", ".join(map(str, values))
        example = next(filter(None, bare), 0)
        doubt = (
            f"{name}: in [{listed}], {unit} holds only where it stands, so {example:g} means "
            f"{example:g} {default_unit(kind)}; give every value its unit"
        )
        steps = np.diff(numbers)
        is_series = len(numbers) > 2 and ((steps > 0).all() or (steps < 0).all())
        if is_series and not any(units[:-1]):
            raise ValueError(doubt)
        warn(doubt)
        return


def expand_range(value: Any) -> Any:
    """Turn `{linspace: [first, last, count]}` into a list; return anything else as it is.

    `linspace`, `geomspace` and `logspace` mean what they do in NumPy, so the last takes exponents.
    They may also be written as calls. A unit on both ends is carried over to every value.
    """
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, str) and (call := re.fullmatch(r"(\w+space)\s*\((.*)\)", value)):
        value = {call[1]: call[2].split(",")}
    if not is_range(value):
        return value
    [(name, arguments)] = value.items()
    if not isinstance(arguments, list) or len(arguments) != 3:
        raise ValueError(f"{name} takes [first, last, count], got {arguments!r}")
    return _range_values(name, *arguments)


def is_range(value: Any) -> bool:
    """Whether a value is a mapping such as `{linspace: [1, 2, 5]}`."""
    return isinstance(value, dict) and len(value) == 1 and next(iter(value)) in _RANGES


def _range_values(name: str, start: Any, stop: Any, length: Any) -> list[Any]:
    first, unit = number_and_unit(start)
    last, last_unit = number_and_unit(stop)
    count = whole_number(length)
    if unit.lower() != last_unit.lower():
        raise ValueError(f"both ends of {name} need the same unit, got {unit!r} and {last_unit!r}")
    if not 1 <= count <= MAX_RANGE_LENGTH:
        raise ValueError(f"{name} gives 1 to {MAX_RANGE_LENGTH:,} values, not {count:g}")
    if name == "logspace" and (unit or max(abs(first), abs(last)) > _MAX_EXPONENT):
        raise ValueError(
            f"logspace takes plain exponents of ten within ±{_MAX_EXPONENT}, got {[start, stop]}; "
            "geomspace takes the first and last value"
        )
    if name == "geomspace" and not first * last > 0:
        raise ValueError(f"the ends of geomspace need one sign, got {first:g} and {last:g}")
    # Rounding makes a step of 0.1 give 0.3 and not 0.30000000000000004.
    values = [float(f"{value:.12g}") for value in getattr(np, name)(first, last, count)]
    return [f"{value!r} {unit}" for value in values] if unit else values
