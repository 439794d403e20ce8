"""Find the usual mistakes in a table of an element's gains: holes, units and conventions."""

from typing import Any

import numpy as np

from xlsim.core import checks

ROUNDING = 1e-3  # of an angle, in degrees
_WIDEST_GAP = 5  # between two angles, in median steps
_HARMLESS_GAP = 15  # degrees
_HIGHEST_GAIN_DB = 100
_HIGHEST_MEAN_DB = 0.5  # a coarse table of a lossless antenna may come out above 0
_LOWEST_MEAN_DB = -10
_LOSSY_MEAN_DB = -1
_NEARLY_0_DB = 0.05
_FRONT_BELOW_PEAK_DB = 10
_OFF_AXIS = 60  # degrees


def angles(azimuths: Any, elevations: Any) -> tuple[np.ndarray, np.ndarray]:
    """The two axes of a table as floats, in the order given."""
    azimuths, elevations = _axis("azimuths", azimuths), _axis("elevations", elevations)
    for name, values, limit in (
        ("azimuths", azimuths, 2 * np.pi),
        ("elevations", elevations, np.pi),
    ):
        if abs(values).max() <= limit + 0.01:
            raise ValueError(
                f"a pattern's {name} are in degrees, but {values.min():.3g} to {values.max():.3g} "
                "look like radians"
            )
    if abs(elevations).max() > 90 + ROUNDING:
        raise ValueError(
            f"a pattern's elevations must be between -90 and 90, got {elevations.min():g} to "
            f"{elevations.max():g}; if these are zenith angles, the elevation is 90 - zenith"
        )
    if np.ptp(azimuths) > 360 + ROUNDING:
        raise ValueError(f"a pattern's azimuths may span 360 degrees, got {np.ptp(azimuths):g}")
    return azimuths, elevations


def gains(gain_dbi: Any, azimuths: np.ndarray, elevations: np.ndarray) -> np.ndarray:
    """[E, A] floats, of which none is missing."""
    gain = _real("gain_dbi", gain_dbi)
    shape = (len(elevations), len(azimuths))
    if gain.shape != shape:
        hint = "; transpose it" if gain.shape == shape[::-1] else ""
        raise ValueError(
            f"gain_dbi must have the shape [elevations, azimuths], {list(shape)}, got "
            f"{list(gain.shape)}{hint}"
        )
    if (is_hole := np.isnan(gain)).any():
        row, column = np.argwhere(is_hole)[0]
        raise ValueError(
            f"the pattern has holes: no gain, or NaN, at {is_hole.sum()} of {gain.size} points, "
            f"the first at the azimuth {azimuths[column]:g} and the elevation {elevations[row]:g}"
        )
    if gain.max() > _HIGHEST_GAIN_DB:
        raise ValueError(
            f"a pattern's gains are in dBi, but {gain.max():g} looks like a linear one"
        )
    return gain


def cut(name: str, gain_dbi: Any, axis: np.ndarray) -> np.ndarray:
    """The gains along one ``axis`` of angles."""
    gain = _real(name, gain_dbi)
    if gain.shape != axis.shape:
        raise ValueError(
            f"{name} must have {len(axis)} gains, one an angle, got {list(gain.shape)}"
        )
    if np.isnan(gain).any():
        raise ValueError(f"{name} has a hole: NaN at {axis[np.isnan(gain)][0]:g} degrees")
    return gain


def level(gain_dbi: np.ndarray, mean_db: float, covers_sphere: bool) -> None:
    """Object to gains that no antenna has. It cannot radiate more than it is fed."""
    peak, least = gain_dbi.max(), gain_dbi.min()
    found = f"the pattern's mean gain over the sphere is {mean_db:.1f} dB"
    is_nowhere_weak = covers_sphere and least >= 0 and peak > least + _NEARLY_0_DB
    if is_nowhere_weak or _has_linear_zero(gain_dbi):
        raise ValueError(
            f"a pattern's gains are in dBi, but these run from {least:.3g} to {peak:.3g} and are "
            "never negative; if they are linear, give 10 log10 of them, and if they are losses "
            "from the peak, subtract them from its gain"
        )
    if mean_db > _HIGHEST_MEAN_DB:
        checks.warn(
            f"{found}, but no antenna has more than 0 dB; check that the gains are in dBi, and "
            "that they are those of one element"
        )
    elif abs(peak) < _NEARLY_0_DB and mean_db < _LOSSY_MEAN_DB and peak > least:
        checks.warn(
            f"the pattern seems normalised to a peak of 0 dB; add the element's gain in dBi, which "
            f"is {-mean_db:.1f} dB if it has no loss"
        )
    elif covers_sphere and mean_db < _LOWEST_MEAN_DB:
        checks.warn(
            f"{found}, so the element loses most of its power; check that the angles are degrees "
            "and not radians, and that the gains were not turned into dB twice"
        )


def direction(gain_dbi: np.ndarray, azimuths: np.ndarray, elevations: np.ndarray) -> None:
    """Warn of a pattern that does not face +x."""
    cosines = np.outer(np.cos(np.radians(elevations)), np.cos(np.radians(azimuths)))  # with +x
    row, column = np.unravel_index(gain_dbi.argmax(), gain_dbi.shape)
    is_off_axis = cosines[row, column] < np.cos(np.radians(_OFF_AXIS))
    front_gain = gain_dbi.flat[cosines.argmax()]
    if is_off_axis and front_gain < gain_dbi.max() - _FRONT_BELOW_PEAK_DB:
        checks.warn(
            f"the pattern peaks at the azimuth {azimuths[column]:g} and the elevation "
            f"{elevations[row]:g}, but an element faces 0 and 0; check that its second angle is "
            "the elevation and not the zenith angle, and that it faces +x and not +z"
        )


def _has_linear_zero(gain_dbi: np.ndarray) -> bool:
    """Whether the gains fall towards 0 and stop there, as linear ones do."""
    return bool(0 <= gain_dbi.min() < 0.01 * gain_dbi.max())


def _axis(name: str, given: Any) -> np.ndarray:
    values = _real(name, given)
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise ValueError(f"{name} must list at least two finite angles, got {given!r:.80}")
    ascending = np.sort(values)
    steps = np.diff(ascending)
    if not steps.all():
        raise ValueError(f"{name} must differ, but {ascending[steps.argmin()]:g} is there twice")
    if steps.max() > max(_WIDEST_GAP * np.median(steps), _HARMLESS_GAP):
        start = ascending[steps.argmax()]
        checks.warn(
            f"the pattern has a hole: no {name} between {start:g} and {start + steps.max():g}, "
            "where its gain is interpolated"
        )
    return values


def _real(name: str, given: Any) -> np.ndarray:
    values = np.ma.asarray(given)
    if values.dtype.kind not in "fiu":
        hint = "; of a field, give 20 log10 of the magnitude" if values.dtype.kind == "c" else ""
        raise ValueError(f"{name} must hold real numbers, got {values.dtype}{hint}")
    return np.ma.filled(values.astype(float), np.nan)
