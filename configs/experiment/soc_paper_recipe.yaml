# @package _global_
# The training recipe of Buchicchio et al. (2022), on their split. It downloads ImageNet weights
# unless model.weights names a file, and wants a GPU (trainer=gpu).
defaults:
  - override /model: soc_resnet18
  - override /data: perugia
  - override /augment: paper_noise

split:
  test_cells: ["06"]
  test_only: {cycle: [4, 5, 6, 7, 8]}
  new_measurement: {cell: "05", cycle: 8}

model:
  weights: hub
  image_size: 224
  axes: normalised
  find_lr: true
  freeze_epochs: 1
  lr_ratio: 100.0
  validation_fraction: 0.2
  weight_decay: ${optimizer.weight_decay}

optimizer:
  weight_decay: 0.01

trainer:
  max_epochs: 50
