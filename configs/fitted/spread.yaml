# Median SINR against the spread in elevation within a cluster, in the fitted set-up.
# The array's shape and the even azimuths are our inference, not the authors' word (docs/paper.md).
array: {num_horizontal: 80, num_vertical: 25, carrier_frequency: 2 GHz}
users:
  num_users: 20
  num_clusters: 2
  distance: 750 m
  azimuth_spread: 60 deg
  elevation_spread: 60 deg
  azimuths: even
tx_power: 1
noise_power: 0.01
schemes:
  zf: {precoder: zf}
  zf_orth: {precoder: zf, grouping: clusters, orthogonal: true}
  mzf: {precoder: mzf, grouping: clusters}
  mzf_greedy: {precoder: mzf, grouping: greedy}
  tzf_orth: {precoder: tzf, reference: first, grouping: clusters, orthogonal: true}
sweep:
  users.cluster_spread: {logspace: [-1, 1.5, 11]}
trials: 1000
seed: 1
