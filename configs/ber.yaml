# Bit error rate against Eb/N0, near the array and far from it. Eb/N0 sets the noise power.
array: {num_horizontal: 50, num_vertical: 40, carrier_frequency: 2 GHz}
# With random azimuths, the few users who stand close together make nearly all the errors.
users: {num_users: 20, num_clusters: 2, azimuths: even}
distances: [7.5, 750]
schemes:
  zf: {precoder: zf}
  mzf: {precoder: mzf, grouping: clusters}
  tzf: {precoder: tzf, grouping: clusters}
ebno_db: {linspace: [-36, -21, 11]}  # at the transmitter: 2000 elements then gain up to 33 dB
num_bits_per_symbol: 2
num_symbols: 128
coderate: 0.5
num_pilots: 0
trials: 100
seed: 1
