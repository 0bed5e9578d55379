# @package _global_
# The paper's 7 test cells are held out.
defaults:
  - override /data: nrel

target: soh
task:
  protocol: holdout
split:
  test_cells: ["07", "10", "13", "17", "24", "30", "31"]
