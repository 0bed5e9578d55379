# @package _global_
# `discriminant`: a model of any label, and a part of `state`.
# These defaults are meant for every dataset.
defaults:
  - /task: soc
  - override /data: liion_sim
  - override /optimizer: adamw
  - override /scheduler: warm_cosine

model:
  _target_: eisdl.models.discriminant.learner.DiscriminantLearner
  shrinkage: 1.0e-3 # added to the discriminant's covariances, as a share of each feature's variance
  variation: 1.0 # the size of simulated differences between cells; 0 turns them off
  inner_folds: 5 # at most this many groups of training cells set the blend and the interval
  use_temperature: true # read temperature_c, if most spectra have it and it spans 2 °C or more
  hidden: 64 # the width of the network's two hidden layers
  batch_size: 128
  # Earlier names of optimizer.lr and optimizer.weight_decay:
  lr: ${oc.select:optimizer.lr,null}
  weight_decay: ${oc.select:optimizer.weight_decay,null}

trainer:
  max_epochs: 20
