# @package _global_
defaults:
  - /task: ecm
  - override /data: lead_acid
  - override /augment: joint
  - override /optimizer: soap
  - override /scheduler: triangle

model:
  _target_: eisdl.models.ecm.module.SupervisedEcm
  loss: mse
