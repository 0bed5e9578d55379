# @package _global_
defaults:
  - override /data: toy

task:
  _target_: toy.train_toy
  folds: 0
model:
  lr: 0.02
  hidden: 8
  batch_size: 16
  dropout: 0.1
  fail: null
trainer:
  max_epochs: 3
objective: {metric: val_mae, direction: minimize}
