# @package _global_
# Each of 4 groups of 5 batteries is held out in turn.
defaults:
  - override /data: uct

target: temperature_c
task:
  protocol: k_fold
split:
  folds: 4
