# @package _global_
# Each of 3 groups of 4 cells is held out in turn.
defaults:
  - override /data: zhang

target: soh
task:
  protocol: k_fold
split:
  folds: 3
