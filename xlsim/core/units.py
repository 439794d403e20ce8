"""Physical constants and conversions of power."""

from xlsim.core import checks
from xlsim.core.settings import Number

SPEED_OF_LIGHT = 299_792_458.0  # m/s
BOLTZMANN = 1.380649e-23  # J/K
REFERENCE_TEMPERATURE = 290.0  # K

BANDWIDTH = Number("Hz", above=0, usual=(1e3, 1e12))
NOISE_FIGURE = Number("dB", at_least=0, at_most=300, usual=(0, 30))

# The defaults of L. N. Ribeiro, S. Schwarz and M. Haardt, "Low-Complexity Zero-Forcing Precoding
# for XL-MIMO Transmissions", EUSIPCO 2021, arXiv:2103.00971.
PAPER_TX_POWER = 1.0
PAPER_NOISE_POWER = 0.01  # has no unit: it belongs to a channel of unit gain
LOSSLESS_GAIN = 1e-3  # a mean |h|^2 below this is taken to include path loss


def dbm_to_watts(dbm: float) -> float:
    """Convert a power from dBm to watts: ``10^((dbm - 30) / 10)``.

    Example:
        >>> import xlsim
        >>> xlsim.dbm_to_watts(40)
        10.0
    """
    return 10 ** ((checks.number("dbm", dbm) - 30) / 10)


def thermal_noise(bandwidth: float, noise_figure_db: float = 0.0) -> float:
    """A receiver's noise power in watts, for the ``noise_power`` of a channel with path loss.

        N = k T B F,  with Boltzmann's constant k and T = 290 K

    Args:
        bandwidth: B, in hertz or as a text such as "100 MHz".
        noise_figure_db: F, in dB.

    Example:
        >>> import math, xlsim
        >>> watts = xlsim.thermal_noise("100 MHz", noise_figure_db=9)
        >>> round(10 * math.log10(watts) + 30)  # dBm
        -85
    """
    bandwidth = BANDWIDTH.check("bandwidth", bandwidth)
    noise_figure_db = NOISE_FIGURE.check("noise_figure_db", noise_figure_db)
    return BOLTZMANN * REFERENCE_TEMPERATURE * bandwidth * 10 ** (noise_figure_db / 10)
