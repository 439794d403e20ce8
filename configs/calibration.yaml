# The set-ups of TR 38.901, clause 7.8. Any scenario of TR38901Channel may be listed.
scenarios: [umi, uma, inf_sl, inf_dl, inf_sh, inf_dh]
carriers: null  # such as [15 GHz, 30 GHz]. Null: 6 and 7 GHz, but 3.5 and 28 GHz in a factory
users_per_cell: 10
trials: 3  # drops of the full calibration. The large-scale one has 10 for each, and a factory 5
seed: 1
