"""What a base station draws from the mains. This loads no back end."""

import dataclasses
from typing import Annotated, Any

from xlsim.core.constructors import Settings
from xlsim.core.settings import Number

Watts = Annotated[float, Number("W", at_least=0, usual=(0, 10))]


@dataclasses.dataclass(frozen=True)
class PowerModel(Settings):
    """The power that is sent, over the amplifiers' efficiency, and that of each piece of hardware.

        total = tx_power / efficiency + sum of (count * watts) over the kinds of piece + fixed

    All powers are in watts. The efficiency is from Bjornson, Sanguinetti, Hoydis and Debbah
    (arXiv:1403.6150, Table 2). The pieces are from the simulator of "Switch-based Hybrid
    Beamforming Transceiver Design for Wideband Communications With Beam Squint", which works at
    300 GHz.

    Args:
        efficiency: Of the power amplifiers.
        element: What each element's amplifier draws in any case.
        rf_chain: Two converters of 560 mW, with mixer, oscillator, filter and amplifier.
        phase_shifter: One of four bits. The source has 10 mW for one bit, and 21 mW for two.
        delay_line: Each.
        fixed: All the rest, such as the baseband.

    Example:
        >>> import xlsim
        >>> model = xlsim.PowerModel(efficiency=0.5, element=0.25, rf_chain=1.0)
        >>> model.total(tx_power=10.0, elements=64, rf_chains=4)
        40.0
    """

    efficiency: Annotated[float, Number(above=0, at_most=1)] = 0.39
    element: Watts = 0.268
    rf_chain: Watts = 1.165
    phase_shifter: Watts = 0.042
    delay_line: Watts = 0.285
    fixed: Annotated[float, Number("W", at_least=0)] = 0.0

    def total(
        self,
        tx_power: Any,
        elements: Any,
        rf_chains: Any,
        phase_shifters: Any = 0,
        delay_lines: Any = 0,
    ) -> Any:
        """In watts, for the power that is sent and the number of each piece."""
        analog = self.phase_shifter * phase_shifters + self.delay_line * delay_lines
        pieces = self.element * elements + self.rf_chain * rf_chains + analog
        return tx_power / self.efficiency + pieces + self.fixed
