# @package _global_
# Pearson selection, then a Gaussian process, as in Babaeiyazdi et al. (2021).
defaults:
  - /task: soc_baseline
  - override /data: liion_sim

model:
  method: gpr
  features: [modulus, log_real_imag]
  normalise: [zscore]
  threshold: [0.9, 0] # the least |Pearson r| of a feature; 0 keeps all
  by_temperature: true
  max_spectra: 1000
