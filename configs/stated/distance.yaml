# Median SINR against the users' distance, in the set-up that the paper states.
array: {num_horizontal: 50, num_vertical: 40, carrier_frequency: 2 GHz}
users:
  num_users: 20
  num_clusters: 2
  azimuth_spread: 60 deg
  elevation_spread: 60 deg
  cluster_spread: 1 deg
  azimuths: random
tx_power: 1
noise_power: 0.01
schemes:
  zf: {precoder: zf}
  zf_orth: {precoder: zf, grouping: clusters, orthogonal: true}
  mzf: {precoder: mzf, grouping: clusters}
  mzf_greedy: {precoder: mzf, grouping: greedy}
  tzf_orth: {precoder: tzf, reference: first, grouping: clusters, orthogonal: true}
sweep:
  users.distance: [0.75, 7.5, 75, 750, 7500]
trials: 1000
seed: 1
