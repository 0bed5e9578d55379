# @package _global_
# A random forest, as a classifier.
defaults:
  - /task: soc_baseline
  - override /data: liion_sim

model:
  method: random_forest
  features: [real_imag, modulus_phase]
  normalise: [none]
  settings:
    n_estimators: [100]
    max_features: [sqrt]
    min_samples_leaf: [1]
    regress: [false] # a continuous label is always regressed, and text never
