# One drop under three groupings. A group's colour is that of its band of rows.
users: {num_users: 20, num_clusters: 3, distance: 750, cluster_spread: 2}
schemes:
  clusters: {precoder: mzf, grouping: clusters}
  greedy: {precoder: mzf, grouping: greedy}
  adaptive: {precoder: mzf, grouping: adaptive}
drop: 0
