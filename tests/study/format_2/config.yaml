array: {num_horizontal: 8, num_vertical: 6, carrier_frequency: 2000000000.0}
users: {num_users: 2, num_clusters: 2, distance: 20.0, azimuth_spread: 60.0, elevation_spread: 60.0,
  cluster_spread: 1.0, azimuths: random}
channel: {model: near_field, path_loss: false, pattern: isotropic}
estimate: {}
tx_power: 1.0
seed: 1
precision: single
schemes:
  zf: {precoder: zf}
  mrt: {precoder: mrt}
sweep:
  users.distance: [20, 5]
trials: 3
