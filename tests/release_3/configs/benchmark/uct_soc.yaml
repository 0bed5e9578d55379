# @package _global_
# Each of 4 groups of 5 batteries is held out in turn.
defaults:
  - override /data: uct

target: soc
task:
  protocol: k_fold
split:
  folds: 4 # five would hold out both batteries of an SOC level together
