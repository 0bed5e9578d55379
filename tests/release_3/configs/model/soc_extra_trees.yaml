# @package _global_
# Extremely randomised trees, as a regression.
defaults:
  - /task: soc_baseline
  - override /data: liion_sim

model:
  method: extra_trees
  features: [real_imag, modulus_phase]
  normalise: [none]
  settings:
    n_estimators: [100]
    max_features: [1.0]
    min_samples_leaf: [1]
    regress: [true] # a continuous label is always regressed, and text never
