# @package _global_
# The network and recipe of Electronics 12, 5038. Add model=ecm_supervised for its baseline.
defaults:
  - override /augment: uniform
  - override /optimizer: adam
  - override /scheduler: constant

task:
  batch_size: ${model.batch_size}
  references: ${oc.select:data.published.references,null}
  ranges: ${oc.select:data.published.ranges,null}

model:
  architecture: paper
  hidden: [100, 10, 10, 10]
  loss: mse
  batch_size: 100
  # A model's YAML may still set these earlier names, which must not outlast the recipe.
  lr: ${optimizer.lr}
  optimizer: null
  schedule: null

optimizer:
  lr: 0.001

trainer:
  max_epochs: 60
  gradient_clip_val: null
