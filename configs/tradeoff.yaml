# What each precoder delivers for what it reads and computes. Numbers on a curve are SZF's ranks.
# zf_114 is the fit's baseline: it sends from the 114 elements read, and from no other.
schemes:
  zf: {precoder: zf}
  szf_1: {precoder: szf, rank: 1}
  szf_2: {precoder: szf, rank: 2}
  szf_4: {precoder: szf, rank: 4}
  szf_6: {precoder: szf, rank: 6}
  szf_3_tiled: {precoder: szf, rank: 3, tiles: 7}
  szf_6_tiled: {precoder: szf, rank: 6, tiles: 7}
  szf_10_tiled: {precoder: szf, rank: 10, tiles: 7}
  mzf: {precoder: mzf, grouping: clusters}
  mzf_aligned: {precoder: mzf, grouping: adaptive, align_rows: true}
  tzf: {precoder: tzf}
  mrt: {precoder: mrt}
  fit:
    precoder: zf
    estimator: {model: wavefront_fit, elements: 114}
  zf_114:
    precoder: zf
    estimator: {model: uplink_pilots, elements: 114, noise_power: 0}
distances: [0.75, 7.5, 75]
trials: 500
