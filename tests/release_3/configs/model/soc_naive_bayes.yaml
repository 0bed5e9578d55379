# @package _global_
# Gaussian naive Bayes, over the grid of Buchicchio et al. (2023).
defaults:
  - /task: soc_baseline
  - override /data: liion_sim

model:
  method: naive_bayes
  features: [real, imag, real_imag, modulus, phase, modulus_phase, circuit]
  normalise: [minmax, zscore, none]
