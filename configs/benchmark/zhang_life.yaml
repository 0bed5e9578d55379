# @package _global_
# Each of 3 groups of the 11 cells that reach 80% SOH is held out in turn.
defaults:
  - override /data: zhang

target: cycles_left
task:
  protocol: k_fold
split:
  folds: 3
