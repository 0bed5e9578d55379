# @package _global_
defaults:
  - /task: ecm
  - override /data: lead_acid
  - override /augment: joint

model:
  _target_: eisdl.training.ecm.modules.UnsupervisedEcm
  loss: residual # or mse
  l1: 0.0 # what an arc must gain, in points of residual_pct, to stay on
  l2: 0.0 # on the square of each arc's share of |Z|
