# @package _global_
# A support vector machine, over the grid of Mustafa et al. (2024), and log features.
defaults:
  - /task: soc_baseline
  - override /data: liion_sim

model:
  method: svm
  features: [real_imag, log_real_imag]
  normalise: [zscore]
  settings:
    C: [0.1, 1, 10, 100, 1000, 10000]
    kernel: [linear, poly, rbf, sigmoid]
    gamma: [1, 0.1, 0.01, 0.001, 0.0001, auto]
  max_spectra: 5000
