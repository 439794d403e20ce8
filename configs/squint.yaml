# Beam squint: what it costs to use the same beams across a wide band.
array: {num_horizontal: 50, num_vertical: 40, carrier_frequency: 28 GHz}
users: {num_users: 20, num_clusters: 2, distance: 50}
schemes:
  zf: {precoder: zf}
  mzf: {precoder: mzf, grouping: clusters}
  tzf: {precoder: tzf, grouping: clusters}
  phase shifters: {precoder: hybrid}
  16 delay lines: {precoder: hybrid, delay_lines: 16}
band: 2 GHz
num_subcarriers: 81  # samples of the band
subband_sizes: [1, 3, 9, 27]  # subcarriers that share their beams; the whole band is added
trials: 20
seed: 1
