# @package _global_
# Fine-tunes the shipped DRT network on unlabelled spectra. See docs/how/drt.md.
defaults:
  - override /data: liion_sim
  - override /optimizer: soap
  - override /scheduler: triangle

task:
  _target_: eisdl.models.drt.task.train_drt
  simulated: 3000 # spectra with a known DRT, which keep the prior wide and the band honest
  measured: 3000 # draws from the data, each with other points hidden; 0 ignores the data
  validation: 1000 # simulated spectra that calibrate the band, and as many again that score it
  batch_size: ${model.batch_size}

model:
  _target_: eisdl.models.drt.module.DrtModule
  start: shipped # or a run folder, or null for random weights
  width: 64
  rounds: 3
  batch_size: 96
  physics: 0.3 # the weight of the hidden points' misfit
  lr: ${oc.select:optimizer.lr,null} # an earlier name of optimizer.lr

default_lr: 0.0003 # of adam, adamw and soap

trainer:
  max_epochs: 3
  gradient_clip_val: 1.0

threads: 1 # a second one gains little on a network this small

objective:
  metric: val_mean_error_pct
  direction: minimize
