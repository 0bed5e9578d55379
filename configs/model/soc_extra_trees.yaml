# @package _global_
# Extremely randomised trees.
defaults:
  - /task: soc_baseline
  - override /data: liion_sim

model:
  method: extra_trees
  features: [log]
  normalise: [none]
  settings:
    n_estimators: [100]
    max_features: [sqrt, 0.5]
    min_samples_leaf: [1]
    regress: [false, true] # a continuous label is always regressed
