# @package _global_
# Linear discriminant analysis.
defaults:
  - /task: soc_baseline
  - override /data: liion_sim

model:
  method: lda
  features: [real_imag, log_real_imag, log_modulus_phase]
  normalise: [zscore]
  settings:
    shrinkage: [null, 0.0001, 0.01]
