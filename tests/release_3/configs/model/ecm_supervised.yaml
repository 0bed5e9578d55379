# @package _global_
defaults:
  - /task: ecm
  - override /data: lead_acid
  - override /augment: joint

model:
  _target_: eisdl.models.ecm.module.SupervisedEcm
  loss: mse
