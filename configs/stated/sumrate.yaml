# The distribution of the sum rate for 2, 3 and 4 clusters, in the set-up that the paper states.
array: {num_horizontal: 50, num_vertical: 40, carrier_frequency: 2 GHz}
users:
  num_users: 20
  distance: 750 m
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
  users.num_clusters: [2, 3, 4]
trials: 1000
seed: 1
