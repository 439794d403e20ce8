# Time from the channel to the beams, on square arrays. MZF's includes its scheduler.
users: {num_users: 20, num_clusters: 2, distance: 750}
schemes:
  zf: {precoder: zf}
  mmse: {precoder: mmse}
  wmmse: {precoder: wmmse}
  mrt: {precoder: mrt}
  mzf: {precoder: mzf, grouping: greedy}
  tzf: {precoder: tzf}
  szf_1: {precoder: szf, rank: 1}
  szf_4: {precoder: szf, rank: 4}
sides: [24, 48, 96, 192, 384]  # elements along each edge
trials: 15
