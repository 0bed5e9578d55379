defaults:
  - optuna

trials: 12
space:
  model: soc_resnet18
  model.lr: tag(log,interval(5e-4,8e-3))
  model.label_smoothing: interval(0.0,0.2)
  augment.observed_spread: interval(0.5,1.5)
  augment.circuit_spread: interval(0.0,0.05)
