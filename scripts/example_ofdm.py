"""A Sionna OFDM chain with LDPC and channel estimation, on a near-field array with TZF."""

import numpy as np
from sionna.phy import channel, config, mapping, mimo, ofdm, utils
from sionna.phy.fec import ldpc

import xlsim

NUM_USERS, BITS_PER_SYMBOL, CODERATE = 4, 2, 0.5
config.seed = 1

grid = ofdm.ResourceGrid(
    num_ofdm_symbols=6,
    fft_size=38,
    subcarrier_spacing=120e3,
    num_streams_per_tx=NUM_USERS,
    num_guard_carriers=(2, 3),
    dc_null=True,
    pilot_pattern="kronecker",
    pilot_ofdm_symbol_indices=[2],
)
streams = mimo.StreamManagement(np.ones([NUM_USERS, 1]), NUM_USERS)
array = xlsim.URA(num_horizontal=16, num_vertical=12, carrier_frequency=28e9)
users = xlsim.ClusteredUsers(NUM_USERS, num_clusters=2, distance=1.0, azimuths="even")

# These two lines stand where a chain has, say, CDL(...) and RZFPrecoder(grid, streams).
model = xlsim.link.ChannelModel(xlsim.NearFieldChannel(array), users, normalize_delays=True)
precoder = xlsim.link.OFDMPrecoder(xlsim.TZF(array), grid, streams, subband_size=8)

num_coded_bits = int(grid.num_data_symbols) * BITS_PER_SYMBOL
encoder = ldpc.LDPC5GEncoder(int(num_coded_bits * CODERATE), num_coded_bits)
decoder = ldpc.LDPC5GDecoder(encoder)
source, mapper = mapping.BinarySource(), mapping.Mapper("qam", BITS_PER_SYMBOL)
demapper = mapping.Demapper("app", "qam", BITS_PER_SYMBOL)
to_grid = ofdm.ResourceGridMapper(grid)
generate, send = channel.GenerateOFDMChannel(model, grid), channel.ApplyOFDMChannel()
estimator, equaliser = ofdm.LSChannelEstimator(grid), ofdm.LMMSEEqualizer(grid, streams)


def chain(batch_size: int, ebno_db: float) -> tuple:
    no = utils.ebnodb2no(ebno_db, BITS_PER_SYMBOL, CODERATE)
    bits = source([batch_size, 1, NUM_USERS, encoder.k])
    h = generate(batch_size)
    x = precoder(to_grid(mapper(encoder(bits))), h, positions=model.positions)
    y = send(x, h, no)
    symbols, variance = equaliser(y, *estimator(y, no), no)
    return bits, decoder(demapper(symbols, variance))


ber, _ = utils.sim_ber(chain, np.array([-22.0, -19.0, -14.0]), batch_size=16, max_mc_iter=1)
print("BER:", *xlsim.to_numpy(ber))
