# @package _global_
defaults:
  - /task: ecm
  - override /data: lead_acid
  - override /augment: joint
  - override /optimizer: soap
  - override /scheduler: triangle

model:
  _target_: eisdl.models.ecm.module.UnsupervisedEcm
  architecture: staged # or whitened, or paper
  hidden: [64, 48]
  loss: log_residual # or residual, or mse
  enough_pct: 0.05 # once the median residual is this small, two more epochs end the training
  l1: 0.0 # what an arc must gain, in points of residual_pct, to stay on
  l2: 0.0 # on the square of each arc's share of |Z|
  lr: ${oc.select:optimizer.lr,null} # an earlier name of optimizer.lr

default_lr: 0.02 # of adam, adamw and soap

trainer:
  max_epochs: 15

objective:
  metric: val_median_residual_pct
