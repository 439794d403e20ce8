"""One OFDM slot at full size, the lean way: 2000 elements, 20 users, 10 scatterers, 14 x 612."""

import numpy as np
from sionna.phy import config, mapping, mimo, ofdm

import xlsim

NUM_USERS = 20
config.seed = 1

grid = ofdm.ResourceGrid(14, 612, 120e3, num_streams_per_tx=NUM_USERS)
streams = mimo.StreamManagement(np.ones([NUM_USERS, 1]), NUM_USERS)
array = xlsim.URA(num_horizontal=50, num_vertical=40, carrier_frequency=28e9)
users = xlsim.ClusteredUsers(NUM_USERS, distance=10.0, azimuths="even")

# With static=True the channel has one time step, and nothing below copies it for the 14 symbols.
channel = xlsim.NearFieldChannel(array, scatterers=xlsim.Scatterers(10))
model = xlsim.link.ChannelModel(channel, users, static=True)
precoder = xlsim.link.OFDMPrecoder(xlsim.ZF(), grid, streams, return_effective_channel=True)

symbols = mapping.QAMSource(4)([1, 1, NUM_USERS, int(grid.num_data_symbols)])
h = xlsim.link.GenerateOFDMChannel(model, grid)(1)
x, effective = precoder(ofdm.ResourceGridMapper(grid)(symbols), h)
y = xlsim.link.ApplyStaticChannel()(x, h, 0.2)

gains = np.einsum("uutf->utf", xlsim.to_numpy(effective)[0, :, 0, 0])
errors = xlsim.to_numpy(y)[0, :, 0] / gains - xlsim.to_numpy(symbols).reshape(gains.shape)
print(f"SINR: {-10 * np.log10(np.mean(abs(errors) ** 2)):.1f} dB")
