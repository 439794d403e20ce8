# Two sweeps: a noisy estimate of a line-of-sight channel, and an exact one with ten scatterers.
# zf_114 and zf_200 are the fits' baselines: they send from the elements read, and from no other.
users: {distance: 75}
schemes:
  zf: {precoder: zf}
  szf_1: {precoder: szf, rank: 1}
  szf_4: {precoder: szf, rank: 4}
  mzf: {precoder: mzf, grouping: clusters}
  mzf_aligned: {precoder: mzf, grouping: adaptive, align_rows: true}
  tzf: {precoder: tzf}
  mrt: {precoder: mrt}
  fit:
    precoder: zf
    estimator: {model: wavefront_fit, elements: 114}
  fit_scatterers:
    precoder: zf
    estimator: {model: wavefront_fit, elements: 200, max_scatterers: 16}
  zf_114:
    precoder: zf
    estimator: {model: uplink_pilots, elements: 114, noise_power: 0}
  zf_200:
    precoder: zf
    estimator: {model: uplink_pilots, elements: 200, noise_power: 0}
nmse_db: [-40, -30, -20, -10, 0]
rician_factor_db: [0, 10, 20, 30, 40]
trials: 500
