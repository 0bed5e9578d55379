# @package _global_
# The two tests of Buchicchio et al. (2022) on perugia, for any SOC model.
defaults:
  - override /model: soc_resnet18
  - override /data: perugia

split:
  test_cells: ["06"]
  test_only: {cycle: [4, 5, 6, 7, 8]}
  new_measurement: {cell: "05", cycle: 8}
