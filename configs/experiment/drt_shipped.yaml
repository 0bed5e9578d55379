# @package _global_
# Makes eisdl/models/drt/weights/, from simulated spectra alone.
defaults:
  - override /model: drt

task:
  simulated: 128000
  measured: 0
  validation: 3000

model:
  start: null
  lr: ${optimizer.lr}

optimizer:
  lr: 0.005

trainer:
  max_epochs: 5
  precision: bf16-mixed # 32-true is faster on a processor without bfloat16
