# Sixteen users in the near field of a line, whose Fraunhofer distance is 325 m.
array: {num_horizontal: 256, num_vertical: 1, carrier_frequency: 30 GHz}
users: {num_users: 16, num_clusters: 1, distance: 6, elevation_spread: 0, cluster_spread: 0}
noise_power: 0.1
schemes:
  digital: {precoder: rzf, selector: greedy}
  phases: &hybrid {precoder: hybrid, digital: rzf, phase_bits: 4, selector: greedy}
  polar: {<<: *hybrid, analog: polar, min_distance: 4}
  dft: {<<: *hybrid, analog: dft}
  sub-arrays: {<<: *hybrid, connection: partial}
chains: [2, 4, 8, 16, 24, 32]
cost: true
trials: 200
