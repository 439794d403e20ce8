# Seven sites of three sectors with wrap-around, ten users a sector, and proportional fairness.
array:
  {num_horizontal: 16, num_vertical: 16, carrier_frequency: 7 GHz, position: [0, 0, 10], orientation: [30, 10, 0]}
sites: {rings: 1, site_distance: 200}
users: {model: sector, num_users: 210}
slots: {num_slots: 180, warm_up: 120, memory: 0.95}
tx_power: 44 dBm
bandwidth: 100 MHz
noise_figure_db: 9
channels:
  line of sight: {path_loss: true, pattern: "38.901"}
  Release 19: {model: tr38901, spatial_consistency: true}
schemes:
  zf: {precoder: zf, selector: greedy}
  fit:
    precoder: zf
    selector: greedy
    estimator: {model: wavefront_fit, elements: 64}
  zf, 64 elements:  # the fit's baseline: it sends from the elements read, and from no other
    precoder: zf
    selector: greedy
    estimator: {model: uplink_pilots, elements: 64, noise_power: 0}
  tzf: {precoder: tzf, selector: greedy}
  mzf, all users: {precoder: mzf}
  mzf, greedy: {precoder: mzf, selector: greedy}
  mzf, greedy 3: {precoder: mzf, selector: {model: greedy, max_users: 3}}
  mzf, round robin 3: {precoder: mzf, selector: {model: round_robin, max_users: 3}}
trials: 10
