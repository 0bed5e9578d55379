# @package _global_
# A linear support vector classifier, over the grid of Buchicchio et al. (2023).
defaults:
  - /task: soc_baseline
  - override /data: liion_sim

model:
  method: linear_svc
  features: [real, imag, real_imag, modulus, phase, modulus_phase, circuit]
  normalise: [minmax, zscore, none]
  settings:
    C: [0.01, 0.1, 1.0, 10.0]
