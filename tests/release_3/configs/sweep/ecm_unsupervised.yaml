defaults:
  - optuna

space:
  model: ecm_unsupervised
  model.lr: tag(log,interval(4e-3,4e-2))
  task.batch_size: choice(128,256,512)
  augment.widening: interval(0.03,0.25)
  augment.spread: interval(0.2,1.0)
