"""Physical constants and conversions of power."""

from xlsim.core import checks
from xlsim.core.settings import Number

SPEED_OF_LIGHT = 299_792_458.0
BOLTZMANN = 1.380649e-23
REFERENCE_TEMPERATURE = 290.0

BANDWIDTH = Number("Hz", above=0, usual=(1e3, 1e12))
NOISE_FIGURE = Number("dB", at_least=0, at_most=300, usual=(0, 30))

PAPER_TX_POWER = 1.0
PAPER_NOISE_POWER = 0.01  # has no unit: it belongs to a channel of unit gain
LOSSLESS_GAIN = 1e-3  # a mean |h|^2 below this is taken to include path loss


def dbm_to_watts(dbm: float) -> float:
    """A power in dBm, in watts."""
    return 10 ** ((checks.number("dbm", dbm) - 30) / 10)


def thermal_noise(bandwidth: float, noise_figure_db: float = 0.0) -> float:
    """The noise power ``k T B F`` in watts, at 290 K, for a bandwidth in hertz."""
    bandwidth = BANDWIDTH.check("bandwidth", bandwidth)
    noise_figure_db = NOISE_FIGURE.check("noise_figure_db", noise_figure_db)
    return BOLTZMANN * REFERENCE_TEMPERATURE * bandwidth * 10 ** (noise_figure_db / 10)
