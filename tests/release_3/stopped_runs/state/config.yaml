seed: 0
circuit: null
target: soc
split:
  test_cells: []
  test_fraction: 0.2
  folds: null
  group_by: cell
  score_copies: false
  new_measurement: null
  test_only: null
threads: null
plugins: []
resume: null
data:
  name: files
  simulated: false
  path: spectra.parquet
  pattern: null
  labels: null
  columns: null
  frequencies: null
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
    frequencies: null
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
  checkpoint_every_s: 2.0
task:
  _target_: eisdl.supervised.task.train_supervised
  protocol: holdout
  refit: false
  class_width: null
  discrete: null
  shuffle_labels: false
objective:
  metric: val_mae
  direction: minimize
model:
  _target_: eisdl.models.state.learner.StateLearner
  inputs: []
  use_temperature: true
  inner_folds: 2
  max_spectra: 8000
  trees: 3
  kernel_points: 1500
  variation: 1.0
  hidden: 4
  lr: 0.02
  weight_decay: 0.05
  batch_size: 128
  noise: 0.3
