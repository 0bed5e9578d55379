# @package _global_
# The recommended model of any label: target=soc, soh, temperature_c or your own.
# These defaults are meant for every dataset.
defaults:
  - /task: soc
  - override /data: liion_sim
  - override /optimizer: adamw
  - override /scheduler: warm_cosine

task:
  refit: true

model:
  _target_: eisdl.models.state.learner.StateLearner
  inputs: [] # labels to read beside the spectrum and the temperature, such as [soc]
  use_temperature: true # read temperature_c, if most spectra have it and it spans 2 °C or more
  inner_folds: 5 # at most this many groups of training cells set the blend and the interval
  max_spectra: 8000 # more are thinned to this many, evenly over the cells
  trees: 64 # in each of the two forests
  kernel_points: 1500 # the kernel regression learns from at most this many spectra, at a cubic cost
  # The next three, the optimiser and the epochs belong to the member `discriminant`.
  variation: 1.0 # the size of simulated differences between cells and fixtures; 0 turns them off
  hidden: 64 # the width of its network's two hidden layers
  batch_size: 128
  # Earlier names of optimizer.lr and optimizer.weight_decay:
  lr: ${oc.select:optimizer.lr,null}
  weight_decay: ${oc.select:optimizer.weight_decay,null}
  noise: 0.3 # has no effect; commands written for earlier releases may set it

trainer:
  max_epochs: 20
