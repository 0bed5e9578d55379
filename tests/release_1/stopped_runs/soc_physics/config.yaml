seed: 0
circuit: null
target: soc
split:
  test_cells: []
  test_fraction: 0.2
  new_measurement: null
  test_only: null
threads: null
plugins: []
resume: null
data:
  name: files
  simulated: true
  path: spectra.parquet
  pattern: null
  labels: null
  columns: null
  unit: null
  sign: null
  encoding: null
  skip_unreadable: false
  load:
    _target_: eisdl.readers.read
    _convert_: all
    paths: spectra.parquet
    pattern: null
    labels: null
    columns: null
    unit: null
    sign: null
    encoding: null
    skip_unreadable: false
trainer:
  max_epochs: 4
  accelerator: cpu
  devices: 1
  strategy: auto
  precision: 32-true
  gradient_clip_val: null
  enable_progress_bar: true
logger:
  mode: disabled
callbacks:
  checkpoint_every_s: 0
task:
  _target_: eisdl.training.soc.task.train_soc
  protocol: holdout
  class_width: null
  discrete: null
  shuffle_labels: false
objective:
  metric: val_mae
  direction: minimize
model:
  _target_: eisdl.training.soc.physics.learner.PhysicsLearner
  shrinkage: 0.001
  variation: 1.0
  inner_folds: 2
  use_temperature: true
  hidden: 4
  lr: 0.01
  weight_decay: 0.05
  batch_size: 128
