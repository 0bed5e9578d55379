# @package _global_
# Any label from any architecture: network=mlp, cnn1d, lstm, transformer or your own.
# These defaults are meant for every dataset.
defaults:
  - /task: soc
  - override /data: liion_sim
  - override /network: mlp
  - override /optimizer: adamw
  - override /scheduler: cosine

task:
  refit: true

model:
  _target_: eisdl.models.network.learner.NetworkLearner
  _recursive_: false # the learner builds the network, once it knows the sizes
  network: ${network}
  inputs: [] # labels to read beside the spectrum and the temperature, such as [soc]
  use_temperature: true # read temperature_c, if most spectra have it and it spans 2 °C or more
  points: 16 # input=steps averages a longer sweep into this many bands
  inner_folds: 5 # at most this many networks, each validated on its own group of training cells
  variation: 1.0 # with no augment=, the size of simulated differences between fixtures
  noise: 0.3 # added to the channels in training, in standard deviations
  batch_size: 64
  epoch_size: 1024 # the spectra that each network sees in an epoch, whatever the size of the data;
  # null is each training spectrum once
  physics: 0.0 # the weight of the physics loss, on further outputs that are `circuit`'s parameters
  patience: 10 # stop after this many bad epochs, and keep the last good one; null never stops
  tolerance: 1.0 # an epoch is bad if val_loss is over its lowest by this share of it
  # Earlier names of the two groups:
  optimizer: ${optimizer}
  scheduler: ${scheduler}

trainer:
  max_epochs: 20

threads: 1 # a second one gains nothing on networks this small
