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
threads: 1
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
network:
  _target_: eisdl.networks.mlp.Mlp
  width: 4
  depth: 3
optimizer:
  _target_: torch.optim.AdamW
  _partial_: true
  lr: 0.01
  weight_decay: 0.05
  foreach: true
scheduler:
  _target_: torch.optim.lr_scheduler.CosineAnnealingLR
  _partial_: true
  T_max: 4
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
  _target_: eisdl.models.network.learner.NetworkLearner
  _recursive_: false
  network:
    _target_: eisdl.networks.mlp.Mlp
    width: 4
    depth: 3
  optimizer:
    _target_: torch.optim.AdamW
    _partial_: true
    lr: 0.01
    weight_decay: 0.05
    foreach: true
  scheduler:
    _target_: torch.optim.lr_scheduler.CosineAnnealingLR
    _partial_: true
    T_max: 4
  inputs: []
  use_temperature: true
  points: 4
  inner_folds: 2
  variation: 1.0
  noise: 0.3
  batch_size: 64
  epoch_size: 256
  patience: 10
  tolerance: 1.0
