array: {num_horizontal: 8, num_vertical: 6, carrier_frequency: 2000000000.0}
users: {num_users: 2, num_clusters: 2, distance: 20.0, azimuth_spread: 60.0, elevation_spread: 60.0,
  cluster_spread: 1.0, azimuths: random}
channel: {model: near_field, path_loss: false, pattern: isotropic}
estimate: {angle_error: 0.0}
tx_power: 1.0
seed: 1
precision: single
schemes:
  =A1: {precoder: zf, orthogonal: false}
  a/b: {precoder: mrt, orthogonal: false}
  50%_$x: {precoder: mrt, power: water_filling, orthogonal: false}
sweep:
  users.num_users: [2, 3]
trials: 3
