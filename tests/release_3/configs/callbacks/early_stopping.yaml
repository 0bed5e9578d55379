defaults:
  - default

early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val_loss
  patience: 10
  strict: false # a fit with no validation data runs to its end
