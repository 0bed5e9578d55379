# @package _global_
# There is one cell, so five random parts are held out in turn: this tests no unseen cell.
defaults:
  - override /data: panasonic

target: soc
task:
  protocol: leave_one_cell_out
