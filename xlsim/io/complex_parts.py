"""Complex numbers stored as two real parts: real and imaginary, or a size and a phase."""

import re

import numpy as np

_FEWEST_TO_JUDGE = 32  # entries
_NARROWEST_PHASES = 2.5  # wider than the real part of a channel of unit gain can be
_PHASE_LIMITS = (np.pi, 2 * np.pi, 180, 360)
_ROUNDING = 1.01


def join_parts(first: np.ndarray, second: np.ndarray, parts: str | None) -> np.ndarray:
    """Return the complex numbers of two real arrays, which are one of `form.PARTS`."""
    with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is looked for later
        if parts in (None, "real_imaginary"):
            return first + 1j * second
        size, phase_unit = str(parts).split("_")
        magnitude = 10 ** (first / 20) if size == "db" else first
        phase = second * (np.pi / 180) if phase_unit == "degrees" else second
        return np.where(magnitude == 0, 0, magnitude * np.exp(1j * phase))


def check_parts(first: np.ndarray, second: np.ndarray, parts: str | None, names: list[str]) -> None:
    """Raise ValueError if a sample of two parts, or their names, belie what they are taken for."""
    is_telling = np.isfinite(first) & np.isfinite(second) & ((first != 0) | (second != 0))
    first, second = first[is_telling].astype(float), second[is_telling].astype(float)
    if not len(first) or parts == "real_imaginary":
        return
    is_large = len(first) >= _FEWEST_TO_JUDGE
    phase_unit = "degrees" if abs(second).max() > _ROUNDING * 2 * np.pi else "radians"
    if parts is None:
        has_phase_name = any(re.search(r"phase|angle", name, re.IGNORECASE) for name in names)
        if has_phase_name or (
            is_large and (_are_polar(first, second) or _are_polar(second, first))
        ):
            size = "db" if first.min() < 0 else "magnitude"
            raise ValueError(
                f"the parts run from {first.min():.3g} to {first.max():.3g} and from "
                f"{second.min():.3g} to {second.max():.3g}, like a magnitude and phase; say what "
                f"they are, the phase last: parts: {size}_{phase_unit}, or parts: real_imaginary"
            )
    elif parts.startswith("magnitude") and first.min() < 0:
        cure = parts.replace("magnitude", "db")
        raise ValueError(f"a magnitude is {first.min():.3g}; for decibels, give parts: {cure}")
    elif is_large and _fills_a_turn(second) and not parts.endswith(phase_unit):
        raise ValueError(
            f"the phases run from {second.min():.3g} to {second.max():.3g}, as {phase_unit} do; "
            f"give parts: {parts.split('_')[0]}_{phase_unit}"
        )


def _are_polar(size: np.ndarray, phase: np.ndarray) -> bool:
    """Real and imaginary parts take both signs, and are about equally large."""
    if np.ptp(phase) < _NARROWEST_PHASES:
        return False
    if size.min() >= 0 or size.max() <= 0:
        return bool(size.any())
    ratio = np.sqrt(np.mean(size**2) / np.mean(phase**2))
    return _fills_a_turn(phase) and not 0.5 < ratio < 2


def _fills_a_turn(phase: np.ndarray) -> bool:
    """Whether phases reach one of the limits at which they wrap, and do not pass it."""
    largest = abs(phase).max()
    is_at_limit = any(0.85 * limit < largest < _ROUNDING * limit for limit in _PHASE_LIMITS)
    return is_at_limit and np.ptp(phase) > 0.7 * largest
