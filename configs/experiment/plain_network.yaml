# @package _global_
# A recipe as a paper would write it: one network, whole epochs, and nothing added to the spectra.
defaults:
  - override /model: network
  - override /input: raw
  - override /augment: none

model:
  inner_folds: 1
  epoch_size: null
  noise: 0.0
  patience: null

trainer:
  max_epochs: 100
