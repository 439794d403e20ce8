# The parameters of 3GPP TR 38.901 V19.1.0, row by row as in its tables. tables.py reads them.
#
# A row lists the columns LOS, NLOS and, outdoors, O2I. A parameter that a column lacks is left at 0.
# An entry [a, b] stands for a + b log10(added_ghz + fc), with the carrier fc in GHz, but at least
# lowest_ghz. Spreads are log10 of seconds or degrees; K, XPR and shadowing are in dB.
# Shadow fading is with the path loss, and ZSD in large_scale.py: they depend on more than a column.

umi:  # table 7.5-6, part 1
  lowest_ghz: 2
  added_ghz: 1
  mean:
    DS:  [[-7.28, -0.18], [-6.87, -0.22], -6.62]
    ASD: [[1.21, -0.05],  [1.54, -0.24],  1.25]
    ASA: [[1.66, -0.07],  [1.76, -0.07],  1.76]
    ZSA: [[0.81, -0.11],  [0.92, -0.03],  1.01]
    K:   [9, 0, 0]
    XPR: [9, 8, 9]
  deviation:
    DS:  [0.39,          [0.22, 0.19],  0.32]
    ASD: [[0.29, 0.08],  [0.33, 0.10],  0.42]
    ASA: [[0.26, 0.021], [0.27, 0.05],  0.16]
    ZSA: [[0.29, -0.03], [0.35, -0.05], 0.43]
    K:   [5, 0, 0]
    XPR: [3, 3, 5]
  correlation:  # those that are 0 in all columns are left out
    ASD DS:  [0.5, 0, 0.4]
    ASA DS:  [0.8, 0.4, 0.4]
    ASA SF:  [-0.4, -0.4, 0]
    ASD SF:  [-0.5, 0, 0.2]
    DS SF:   [-0.4, -0.7, -0.5]
    ASD ASA: [0.4, 0, 0]
    ASD K:   [-0.2, 0, 0]
    ASA K:   [-0.3, 0, 0]
    DS K:    [-0.7, 0, 0]
    SF K:    [0.5, 0, 0]
    ZSD DS:  [0, -0.5, -0.6]
    ZSA DS:  [0.2, 0, -0.2]
    ZSD ASD: [0.5, 0.5, -0.2]
    ZSA ASD: [0.3, 0.5, 0]
    ZSA ASA: [0, 0.2, 0.5]
    ZSD ZSA: [0, 0, 0.5]
  delay_scaling:     [3, 2.1, 2.2]
  num_clusters:      [12, 19, 12]
  cluster_ds_ns:     [5, 11, 11]
  cluster_asd:       [3, 10, 5]
  cluster_asa:       [17, 22, 8]
  cluster_zsa:       [7, 7, 3]
  cluster_shadowing: [3, 3, 4]
  distance:  # of correlation, in metres
    DS:  [7, 10, 10]
    ASD: [8, 10, 11]
    ASA: [8, 9, 17]
    SF:  [10, 13, 7]
    K:   [15, .inf, .inf]
    ZSA: [12, 10, 25]
    ZSD: [12, 10, 25]
    rays: [12, 15, 15]  # table 7.6.3.1-2

uma:  # table 7.5-6, part 1
  lowest_ghz: 6
  added_ghz: 0
  mean:
    DS:  [[-7.067, -0.0794], [-6.47, -0.134],  -6.62]
    ASD: [0.92,              1.09,             0.58]
    ASA: [1.76,              [2.04, -0.25],    1.76]
    ZSA: [0.96,              [1.445, -0.2856], 1.01]
    K:   [9, 0, 0]
    XPR: [8, 7, 9]
  deviation:
    DS:  [[0.57, 0.026], 0.39,          0.32]
    ASD: [0.31,          0.44,          0.7]
    ASA: [0.19,          [0.17, -0.03], 0.16]
    ZSA: [0.15,          0.17,          0.43]
    K:   [3.5, 0, 0]
    XPR: [4, 3, 5]
  correlation:
    ASD DS:  [0.4, 0.4, 0.4]
    ASA DS:  [0.8, 0.6, 0.4]
    ASA SF:  [-0.5, 0, 0]
    ASD SF:  [-0.5, -0.6, 0.2]
    DS SF:   [-0.4, -0.4, -0.5]
    ASD ASA: [0, 0.4, 0]
    ASA K:   [-0.2, 0, 0]
    DS K:    [-0.4, 0, 0]
    ZSA SF:  [-0.8, -0.4, 0]
    ZSD DS:  [-0.2, -0.5, -0.6]
    ZSA DS:  [0, 0, -0.2]
    ZSD ASD: [0.5, 0.5, -0.2]
    ZSA ASD: [0, -0.1, 0]
    ZSD ASA: [-0.3, 0, 0]
    ZSA ASA: [0.4, 0, 0.5]
    ZSD ZSA: [0, 0, 0.5]
  delay_scaling:     [2.5, 2.3, 2.2]
  num_clusters:      [12, 20, 12]
  cluster_ds_ns:     [[6.5622, -3.4084], [6.5622, -3.4084], 11]  # at least 0.25
  cluster_asd:       [3.58, 1.8, 1.8]
  cluster_asa:       [11, 15, 8]
  cluster_zsa:       [7, 7, 3]
  cluster_shadowing: [3, 3, 4]
  distance:
    DS:  [30, 40, 10]
    ASD: [18, 50, 11]
    ASA: [15, 50, 17]
    SF:  [37, 50, 7]
    K:   [12, .inf, .inf]
    ZSA: [15, 50, 25]
    ZSD: [15, 50, 25]
    rays: [40, 50, 15]

inh:  # table 7.5-6, part 2
  lowest_ghz: 6
  added_ghz: 1
  mean:
    DS:  [[-7.692, -0.01], [-7.173, -0.28]]
    ASD: [1.60,            1.62]
    ASA: [[1.781, -0.19],  [1.863, -0.11]]
    ZSA: [[1.44, -0.26],   [1.387, -0.15]]
    K:   [7, 0]
    XPR: [11, 10]
  deviation:
    DS:  [0.18,           [0.055, 0.10]]
    ASD: [0.18,           0.25]
    ASA: [[0.119, 0.12],  [0.059, 0.12]]
    ZSA: [[0.264, -0.04], [0.746, -0.09]]
    K:   [4, 0]
    XPR: [4, 4]
  correlation:
    ASD DS:  [0.6, 0.4]
    ASA DS:  [0.8, 0]
    ASA SF:  [-0.5, -0.4]
    ASD SF:  [-0.4, 0]
    DS SF:   [-0.8, -0.5]
    ASD ASA: [0.4, 0]
    DS K:    [-0.5, 0]
    SF K:    [0.5, 0]
    ZSD SF:  [0.2, 0]
    ZSA SF:  [0.3, 0]
    ZSA K:   [0.1, 0]
    ZSD DS:  [0.1, -0.27]
    ZSA DS:  [0.2, -0.06]
    ZSD ASD: [0.5, 0.35]
    ZSA ASD: [0, 0.23]
    ZSD ASA: [0, -0.08]
    ZSA ASA: [0.5, 0.43]
    ZSD ZSA: [0, 0.42]
  delay_scaling:     [3.6, 3]
  num_clusters:      [15, 19]
  cluster_ds_ns:     [3.91, 3.91]  # step 11 gives this where the table has none
  cluster_asd:       [5, 5]
  cluster_asa:       [8, 11]
  cluster_zsa:       [9, 9]
  cluster_shadowing: [6, 3]
  distance:
    DS:  [8, 5]
    ASD: [7, 3]
    ASA: [5, 3]
    SF:  [10, 6]
    K:   [4, .inf]
    ZSA: [4, 4]
    ZSD: [4, 4]
    rays: [10, 10]

inf:  # table 7.5-6, part 3
  lowest_ghz: 0
  added_ghz: 1
  mean:
    DS:  [-9.35,         -9.44]  # plus a term of the hall's size, which tables.py adds
    ASD: [1.56,          1.57]
    ASA: [[1.78, -0.18], 1.72]
    ZSA: [[1.5, -0.2],   [1.45, -0.13]]
    K:   [7, 0]
    XPR: [12, 11]
  deviation:
    DS:  [0.15,        0.19]
    ASD: [0.25,        0.2]
    ASA: [[0.2, 0.12], 0.3]
    ZSA: [0.35,        0.45]
    K:   [8, 0]
    XPR: [6, 6]
  correlation:
    ASD K: [-0.5, 0]
    DS K:  [-0.7, 0]
  delay_scaling:     [2.7, 3]
  num_clusters:      [25, 25]
  cluster_ds_ns:     [3.91, 3.91]
  cluster_asd:       [5, 5]
  cluster_asa:       [8, 8]
  cluster_zsa:       [9, 9]
  cluster_shadowing: [4, 3]
  distance:
    DS:  [10, 10]
    ASD: [10, 10]
    ASA: [10, 10]
    SF:  [10, 10]
    K:   [10, .inf]
    ZSA: [10, 10]
    ZSD: [10, 10]
    rays: [10, 10]
