seed: 0
circuit: null
target: soc
split:
  test_cells: []
  test_fraction: 0.2
threads: 1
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
augment:
  _target_: eisdl.augment.synthetic.JointGenerator
  train: 1024
  validation: 1000
  test: 500
  max_difference_pct: 30.0
  spread: 0.5
  widening: 0.1
  misfit: 1.0
  noise_pct: 0.0
  noise_ohm: 0.0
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
  checkpoint_every_s: 0
task:
  _target_: eisdl.training.ecm.task.train_ecm
  batch_size: 256
  max_references: 8
  references: null
  ranges: null
model:
  architecture: whitened
  hidden:
  - 8
  optimizer: soap
  lr: 0.01
  schedule: triangle
  _target_: eisdl.training.ecm.modules.UnsupervisedEcm
  loss: residual
  l1: 0.0
  l2: 0.0
objective:
  metric: val_residual_pct
  direction: minimize
