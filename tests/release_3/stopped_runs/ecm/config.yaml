seed: 0
circuit: best
target: soc
split:
  test_cells: []
  test_fraction: 0.2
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
augment:
  _target_: eisdl.augment.synthetic.JointGenerator
  train: 512
  validation: 64
  test: 16
  max_difference_pct: 30.0
  spread: 0.5
  widening: 0.1
  misfit: 1.0
  noise_pct: 0.0
  noise_ohm: 0.0
optimizer:
  _target_: torch.optim.SGD
  _partial_: true
  lr: 0.03
  momentum: 0.9
  weight_decay: 0.0001
trainer:
  max_epochs: 4
  accelerator: cpu
  devices: 1
  strategy: auto
  precision: 32-true
  gradient_clip_val: 1.0
  enable_progress_bar: true
logger:
  mode: disabled
callbacks:
  checkpoint_every_s: 2.0
task:
  _target_: eisdl.models.ecm.task.train_ecm
  batch_size: 64
  max_references: 200
  references: null
  ranges: null
  pool: false
model:
  architecture: whitened
  hidden:
  - 8
  optimizer: soap
  lr: 0.005
  schedule: triangle
  _target_: eisdl.models.ecm.module.UnsupervisedEcm
  loss: log_residual
  enough_pct: 0.05
  l1: 0.0
  l2: 0.0
objective:
  metric: val_median_residual_pct
  direction: minimize
