# @package _global_
# k nearest neighbours, over the grid of Buchicchio et al. (2023).
defaults:
  - /task: soc_baseline
  - override /data: liion_sim

model:
  method: knn
  features: [real, imag, real_imag, modulus, phase, modulus_phase, circuit]
  normalise: [minmax, zscore, none]
  settings:
    n_neighbors: [1, 2, 3]
