"""An element's pattern of one's own, as a table of gains over angles. This loads no back end."""

import base64
import dataclasses
import math
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np

from xlsim.core import checks
from xlsim.core.constructors import Settings, checked, parameters
from xlsim.core.settings import Choice, Number
from xlsim.geometry import pattern_checks
from xlsim.io.form import TableForm

DEFAULT_STEP = 0.5  # degrees
STEP = Number("deg", at_least=0.05, at_most=30)
_NO_GAIN_DB = -200.0  # stands for minus infinity, which cannot be interpolated
_PEAKS_AGREE_DB = 1.0
_SAMPLING_ERROR = 0.01  # the share of the radiated power that sampling may misplace


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ElementPattern(Settings):
    """The gain of an element over the directions, for the ``pattern`` of any channel.

    Angles are in degrees, in the element's frame: it faces +x, the azimuth runs from there towards
    +y, and the elevation is ``asin(z / r)``. Between the entries the gain in dB is interpolated
    linearly. A direction that the table does not cover is an error. The pattern sets the power
    alone: it has no phase, and the polarisation is the array's.

    Args:
        azimuths: [A], in any order, such as -180 to 180 or 0 to 359.
        elevations: [E], between -90 and 90.
        gain_dbi: [E, A], in dBi. Minus infinity means no gain at all.

    Example:
        >>> import numpy as np, xlsim
        >>> def sector(azimuth, elevation):
        ...     return 8 - np.minimum(12 * (azimuth**2 + elevation**2) / 65**2, 30)
        >>> pattern = xlsim.ElementPattern.from_function(sector)
        >>> channel = xlsim.NearFieldChannel(xlsim.URA(1, 1, 3e9), pattern=pattern)
        >>> gain = xlsim.to_numpy(channel.mean_gain([[[10, 0, 0]]])).item()
        >>> round(float(10 * np.log10(gain)), 2), round(pattern.mean_gain_db, 1)
        (8.0, -1.8)
    """

    azimuths: Any
    elevations: Any
    gain_dbi: Any

    def __post_init__(self) -> None:
        azimuths, elevations = pattern_checks.angles(self.azimuths, self.elevations)
        gain = pattern_checks.gains(self.gain_dbi, azimuths, elevations)
        in_order = np.ix_(np.argsort(elevations), np.argsort(azimuths))
        fields = {
            "azimuths": np.sort(azimuths),
            "elevations": np.sort(elevations),
            "gain_dbi": np.maximum(gain[in_order], _NO_GAIN_DB),
        }
        for name, values in fields.items():
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        pattern_checks.level(self.gain_dbi, self.mean_gain_db, self.covers_sphere)
        pattern_checks.direction(self.gain_dbi, self.azimuths, self.elevations)

    @classmethod
    def from_function(cls, function: Callable[..., Any], step: float = DEFAULT_STEP) -> Self:
        """Tabulate ``function(azimuth, elevation)``, which maps NumPy arrays of degrees to dBi.

        Only the table is kept, so the pattern compiles and is saved like any other.

        Args:
            step: Of the table, in degrees.
        """
        num_steps = math.ceil(90 / STEP.check("step", step))  # in a right angle
        azimuths = np.linspace(-180, 180, 4 * num_steps + 1)
        elevations = np.linspace(-90, 90, 2 * num_steps + 1)
        pattern = cls(azimuths, elevations, _sampled(function, azimuths, elevations))

        exact = 10 ** (_sampled(function, _middles(azimuths), _middles(elevations)) / 10)
        interpolated = 10 ** (_middles(_middles(pattern.gain_dbi).T).T / 10)
        area = np.cos(np.radians(_middles(elevations)))[:, None]
        error = np.sum(area * abs(exact - interpolated)) / np.sum(area * interpolated)
        if not error < _SAMPLING_ERROR:
            checks.warn(
                f"the pattern's function changes too fast for a step of {step:g} degrees, which "
                f"misplaces {error:.0%} of its power; if it does take degrees and not radians, "
                "give ElementPattern.from_function a smaller step"
            )
        return pattern

    @classmethod
    def from_cuts(
        cls, azimuths: Any, horizontal_dbi: Any, elevations: Any, vertical_dbi: Any
    ) -> Self:
        """Estimate a pattern from the two cuts through its peak that a data sheet shows.

            gain = max(horizontal(azimuth) + vertical(elevation) - peak, the least of both cuts)

        That is how TR 38.901, table 7.3-1, joins its cuts. It holds for the main lobe, and is rough
        for the side lobes and the back.
        """
        azimuths, elevations = pattern_checks.angles(azimuths, elevations)
        horizontal = pattern_checks.cut("horizontal_dbi", horizontal_dbi, azimuths)
        vertical = pattern_checks.cut("vertical_dbi", vertical_dbi, elevations)
        if abs(horizontal.max() - vertical.max()) > _PEAKS_AGREE_DB:
            raise ValueError(
                "both cuts must be in dBi and pass through the peak, but their highest gains are "
                f"{horizontal.max():g} and {vertical.max():g}"
            )
        gain = horizontal + vertical[:, None] - vertical.max()
        return cls(azimuths, elevations, np.maximum(gain, min(horizontal.min(), vertical.min())))

    @classmethod
    def from_file(cls, file: str | os.PathLike[str], **form: Any) -> Self:
        """Read a table with the columns azimuth, elevation (or zenith) and gain, in dBi.

        Args:
            file: Text, a workbook or a stored array, with a row for each point of a full grid.
            form: ``columns``, ``decimal``, ``sheet`` and ``variable``, which say how to read it.
        """
        from xlsim.geometry.pattern_table import read_pattern  # it loads pandas

        table = read_pattern(Path(file), TableForm(**checked(parameters(TableForm), form)))
        try:
            return cls(*table)
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None

    @property
    def mean_gain_db(self) -> float:
        """Over the sphere, with no gain outside the table. A lossless antenna has 0 dB."""
        azimuths, gain_dbi = self.closed()
        # The mean is the integral of gain d(azimuth) d(sin elevation), over 4 pi.
        of_cells = _middles(_middles(10 ** (gain_dbi / 10)).T)  # [A - 1, E - 1]
        widths = np.diff(np.radians(azimuths))
        heights = np.diff(np.sin(np.radians(self.elevations)))
        return float(10 * np.log10(widths @ of_cells @ heights / (4 * np.pi)))

    @property
    def covers_sphere(self) -> bool:
        """Whether it has a gain for every direction."""
        azimuths, _ = self.closed()
        return bool(np.allclose([np.ptp(azimuths), np.ptp(self.elevations)], [360, 180]))

    def closed(self) -> tuple[np.ndarray, np.ndarray]:
        """The azimuths and the gains. If one step is left of a full turn, that is added."""
        rest = 360 - np.ptp(self.azimuths)
        tolerance = pattern_checks.ROUNDING
        if not tolerance < rest <= np.diff(self.azimuths).max() + tolerance:
            return self.azimuths, self.gain_dbi
        azimuths = np.append(self.azimuths, self.azimuths[0] + 360)
        return azimuths, np.hstack([self.gain_dbi, self.gain_dbi[:, :1]])

    def get_config(self) -> dict[str, Any]:
        packed = zlib.compress(self.gain_dbi.astype("<f8").tobytes())  # a list would take seconds
        return {
            "azimuths": self.azimuths.tolist(),
            "elevations": self.elevations.tolist(),
            "gain_dbi": base64.b64encode(packed).decode(),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        gain = np.frombuffer(zlib.decompress(base64.b64decode(config["gain_dbi"])), "<f8")
        elevations = config["elevations"]
        return cls(config["azimuths"], elevations, gain.reshape(len(elevations), -1))

    def __repr__(self) -> str:
        rows, columns = self.gain_dbi.shape
        return f"ElementPattern(<{rows} x {columns}>, peak {self.gain_dbi.max():.3g} dBi)"


class PatternChoice(Choice):
    """The name of a built-in pattern, an ``ElementPattern``, or a function to make one from."""

    def __init__(self) -> None:
        super().__init__("isotropic", "aperture", "38.901")

    def read(self, value: Any) -> Any:
        is_own = isinstance(value, ElementPattern) or callable(value)
        return value if is_own else super().read(value)

    def check(self, name: str, value: Any) -> Any:
        if isinstance(value, ElementPattern):
            return value
        if callable(value):
            return ElementPattern.from_function(value)
        try:
            return super().check(name, value)
        except ValueError as error:
            raise ValueError(f"{error}; your own is a function or an ElementPattern") from None


def _sampled(function: Callable[..., Any], azimuths: Any, elevations: Any) -> np.ndarray:
    """[E, A]: the values of a user's function on a grid."""
    azimuth, elevation = np.meshgrid(azimuths, elevations)
    try:
        with np.errstate(divide="ignore", invalid="ignore"):  # the values are checked later
            return np.broadcast_to(function(azimuth, elevation), azimuth.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "a pattern's function must take NumPy arrays of azimuths and elevations, and return "
            f"one gain in dBi for each pair, but: {error}"
        ) from error


def _middles(values: np.ndarray) -> np.ndarray:
    """The mean of each two neighbours along the first axis."""
    return (values[1:] + values[:-1]) / 2
