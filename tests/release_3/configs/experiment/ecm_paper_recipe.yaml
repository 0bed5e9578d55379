# @package _global_
# The network and recipe of Electronics 12, 5038. Add model=ecm_supervised for its baseline.
defaults:
  - override /augment: uniform

task:
  batch_size: 100
  references: ${oc.select:data.published.references,null}
  ranges: ${oc.select:data.published.ranges,null}

model:
  architecture: paper
  hidden: [100, 10, 10, 10]
  loss: mse
  optimizer: adam
  lr: 0.001
  schedule: constant

trainer:
  max_epochs: 60
  gradient_clip_val: null
