"""A precoder of your own, scored by its SINR and by its bit errors."""

from typing import Any

import keras
from sionna.phy import config

import xlsim


class PhaseOnly(xlsim.Precoder):
    """Conjugate beams with the same amplitude on every element, as phase shifters make them."""

    def precode(self, h: Any) -> Any:
        g = keras.ops.conjugate(keras.ops.swapaxes(h, 1, 2))  # [drops, elements, users]
        return g / keras.ops.sqrt(g * keras.ops.conjugate(g))  # xlsim normalises the columns


config.seed = 1
array = xlsim.URA(num_horizontal=16, num_vertical=12, carrier_frequency=2e9)
channel = xlsim.NearFieldChannel(array, scatterers=xlsim.Scatterers(rician_factor_db=5))
positions, _ = xlsim.ClusteredUsers(num_users=6, distance=5.0)(batch_size=50)

for precoder in (PhaseOnly(), xlsim.ZF()):
    downlink = xlsim.Downlink(channel, precoder)
    rate = xlsim.to_numpy(downlink(positions, first_drop=0)["sum_rate"]).mean()
    link = xlsim.link.Link(downlink, num_bits_per_symbol=4)
    ber = xlsim.to_numpy(link.run(positions=positions, first_drop=0)["ber"]).mean()
    print(f"{type(precoder).__name__}: sum rate {rate:.1f} bit/s/Hz, 16-QAM BER {ber:.4f}")
