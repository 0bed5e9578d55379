# @package _global_
# Each of the 11 cells is held out in turn.
defaults:
  - override /data: lfp

target: soc
task:
  protocol: leave_one_cell_out
  class_width: 10 # the paper's ten classes; MAE is against the 20 true levels
