# Any entry with a _target_ is a Lightning logger. Unless given a save_dir, it writes under logs/.
mode: disabled # of W&B
tensorboard:
  _target_: lightning.pytorch.loggers.TensorBoardLogger
  name: tensorboard
