# @package _global_
# Each of the 4 cells is held out in turn.
defaults:
  - override /data: perugia

target: soc
task:
  protocol: leave_one_cell_out
