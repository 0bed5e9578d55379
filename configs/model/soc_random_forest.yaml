# @package _global_
# A random forest.
defaults:
  - /task: soc_baseline
  - override /data: liion_sim

model:
  method: random_forest
  features: [log]
  normalise: [none]
  settings:
    n_estimators: [100]
    max_features: [sqrt, 0.5]
    min_samples_leaf: [1]
    regress: [false, true] # a continuous label is always regressed
