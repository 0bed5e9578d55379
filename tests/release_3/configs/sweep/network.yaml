# How to train, for any architecture: sweep=network network=NAME
defaults:
  - optuna

space:
  model: network
  model.points: choice(8,16,32)
  model.variation: interval(0.0,3.0)
  model.noise: interval(0.05,0.6)
  optimizer.lr: tag(log,interval(1e-3,3e-2))
  optimizer.weight_decay: tag(log,interval(1e-3,0.5))
