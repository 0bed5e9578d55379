defaults:
  - optuna

space:
  model: state
  model.variation: interval(0.0,3.0)
  model.lr: tag(log,interval(2e-3,3e-2))
  model.weight_decay: tag(log,interval(1e-3,0.3))
  model.hidden: choice(32,64,128)
