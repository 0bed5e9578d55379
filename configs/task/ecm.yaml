# @package _global_
task:
  _target_: eisdl.models.ecm.task.train_ecm
  batch_size: ${model.batch_size}
  max_references: 200 # training spectra that are fitted, to draw synthetic ones around
  references: null # instead of those fits: a list of {R0: 0.08, R1: 0.02, ...}
  ranges: null # bounds on fits, draws and answers: "task.ranges={R1:[0.01,0.1]}"
  pool: false # let the training cells inform weak parameters, as circuit=best always does

model:
  architecture: whitened # or staged, or paper
  hidden: [64, 64, 64]
  batch_size: 256
  # Earlier names of optimizer.lr, optimizer= and scheduler=:
  lr: ${oc.select:optimizer.lr,0.01}
  optimizer: null
  schedule: null

trainer:
  max_epochs: 40
  gradient_clip_val: 1.0

threads: 1 # a second one gains nothing on a network this small

objective:
  metric: val_residual_pct
  direction: minimize
