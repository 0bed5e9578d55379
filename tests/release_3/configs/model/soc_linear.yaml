# @package _global_
# Pearson selection, then linear regression, as in Babaeiyazdi et al. (2021).
defaults:
  - /task: soc_baseline
  - override /data: liion_sim

model:
  method: linear
  features: [modulus, log_real_imag]
  normalise: [zscore]
  threshold: [0.9, 0.7, 0.5, 0] # the least |Pearson r| of a feature; 0 keeps all
  by_temperature: true
