# @package _global_
# Ignores the spectrum, and answers with the training labels' frequencies and mean.
defaults:
  - /task: soc_baseline
  - override /data: liion_sim

model:
  method: dummy
