defaults:
  - optuna

space:
  model: state_tiny
  model.variation: interval(0.0,2.0)
  model.lr: tag(log,interval(2e-3,3e-2))
  model.weight_decay: tag(log,interval(1e-3,0.3))
  model.hidden: choice(16,32,48)
