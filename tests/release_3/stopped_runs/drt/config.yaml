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
  gradient_clip_val: 1.0
  enable_progress_bar: true
logger:
  mode: disabled
callbacks:
  checkpoint_every_s: 2.0
task:
  _target_: eisdl.models.drt.task.train_drt
  simulated: 24
  measured: 8
  validation: 24
  batch_size: 8
model:
  _target_: eisdl.models.drt.module.DrtModule
  start: null
  width: 2
  rounds: 1
  lr: 0.01
  physics: 0.3
objective:
  metric: val_mean_error_pct
  direction: minimize
