# @package _global_
# Any label from a few frequencies, with a network that `eisdl export -o NAME.c` writes as plain C.
# These defaults are meant for every dataset.
defaults:
  - /task: soc
  - override /data: liion_sim
  - override /optimizer: adamw
  - override /scheduler: warm_cosine

task:
  refit: true

model:
  _target_: eisdl.models.tiny.learner.TinyLearner
  frequencies: null # how many to choose, or your own: [1,1000]. null is 4, or up to 12 with seconds
  seconds: null # the longest that measuring them, one after another, may take
  periods: 3 # measured at each frequency
  band_hz: null # choose only within this band, such as [0.5,2000]
  choice: greedy # or a control: log_spaced or random
  noise_ohm: 0.0 # your chip's standard deviation on Z′ and on Z″: a fixed part,
  noise_relative: 0.0 # and a share of |Z|, such as 0.002
  use_temperature: true # read temperature_c, if most spectra have it and it spans 2 °C or more
  inner_folds: 5 # at most this many groups of training cells choose, and set the interval
  variation: 1.0 # how far the taught variants lie from measured spectra; 0 turns them off
  hidden: 32 # the width of the two hidden layers
  batch_size: 128
  # Earlier names of optimizer.lr and optimizer.weight_decay:
  lr: ${oc.select:optimizer.lr,null}
  weight_decay: ${oc.select:optimizer.weight_decay,null}

trainer:
  max_epochs: 16

threads: 1 # a second one gains nothing on a network this small
