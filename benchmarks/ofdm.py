"""From positions to ZF's SINR on every subcarrier, with xlsim's OFDM blocks or with Sionna's."""

from collections.abc import Callable
from typing import Any

import numpy as np

import xlsim
from xlsim import link
from xlsim.core import ops
from xlsim.link.seam import phy


def call(who: str, columns: int, rows: int, num_users: int, subcarriers: int) -> Callable[[], Any]:
    """One drop with ten scatterers. Both take the same paths, and end in Sionna's SINR block."""
    array = xlsim.URA(columns, rows, 28e9)
    channel = xlsim.NearFieldChannel(array, scatterers=xlsim.Scatterers(10))
    positions, _ = xlsim.ClusteredUsers(num_users, distance=10.0, azimuths="even")(1)
    model = link.ChannelModel(channel, positions, static=True)
    grid = phy.ofdm.ResourceGrid(1, subcarriers, 120e3, num_streams_per_tx=num_users)
    layout = grid, phy.mimo.StreamManagement(np.ones([num_users, 1]), num_users)
    if who == "xlsim":
        generate = link.GenerateOFDMChannel(model, grid)
        precode = link.PrecodedChannel(xlsim.ZF(), *layout)
    else:
        generate = phy.channel.GenerateOFDMChannel(model, grid)
        precode = phy.ofdm.RZFPrecodedChannel(*layout)
    score = phy.ofdm.LMMSEPostEqualizationSINR(*layout)
    power, noise = (ops.full(shape, 1.0, "float32") for shape in ((1, 1, num_users), (1,)))

    def chain() -> Any:
        return score(precode(generate(1), power), noise, interference_whitening=False)

    return ops.graph(chain) if who == "Sionna, graph" else chain
