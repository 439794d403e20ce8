# UMi at 7 GHz, on a panel that grows from 0.3 to 5.5 m in width. All users are outdoors.
# zf_200 is the fits' baseline: it sends from the 200 elements that they read, and from no other.
array: {num_vertical: 32, carrier_frequency: 7 GHz, position: [0, 0, 10], orientation: [0, 10, 0]}
users: {model: sector, num_users: 10}
channel: {model: tr38901, spatial_consistency: true}
tx_power: 44 dBm
bandwidth: 100 MHz
noise_figure_db: 9
schemes:
  zf: {precoder: zf}
  mzf_aligned: {precoder: mzf, grouping: greedy, align_rows: true}
  tzf: {precoder: tzf}
  szf_4: {precoder: szf, rank: 4}
  mrt: {precoder: mrt}
  fit:
    precoder: zf
    estimator: {model: wavefront_fit, elements: 200}
  fit_scatterers:
    precoder: zf
    estimator: {model: wavefront_fit, elements: 200, max_scatterers: 16}
  zf_200:
    precoder: zf
    estimator: {model: uplink_pilots, elements: 200, noise_power: 0}
columns: [16, 32, 64, 128, 256]
trials: 30
