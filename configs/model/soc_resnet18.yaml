# @package _global_
# `resnet18`: any label from Nyquist images.
defaults:
  - /task: soc
  - override /data: liion_sim
  - override /augment: cell_variation
  - override /optimizer: adamw
  - override /scheduler: one_cycle

model:
  _target_: eisdl.models.resnet.learner.ResnetLearner
  _recursive_: false # the learner builds the transforms
  backbone: resnet18 # any timm name
  weights: null # hub, or a local timm or torchvision file
  image_size: 32
  axes: zoomed # or fixed, or normalised
  batch_size: 64
  epoch_size: 1280 # a smaller training set is repeated to about this many spectra
  find_lr: false # true replaces optimizer.lr with the result of a range test
  lr_ratio: 1.0 # the head's rate over the first layers'
  label_smoothing: 0.0
  pretrain_epochs: 0 # on simulated spectra, before the labelled ones
  freeze_epochs: 0 # with the backbone frozen, before trainer.max_epochs with it free
  validation_fraction: 0.1
  bfloat16: null # null uses it on a CPU that has it in hardware
  circuit: ${circuit} # for augmentation and pretraining; null is two_arc
  augment: ${augment}
  # Earlier names of optimizer.lr and optimizer.weight_decay:
  lr: ${oc.select:optimizer.lr,null}
  weight_decay: ${oc.select:optimizer.weight_decay,null}

default_lr: 0.003 # of adam, adamw and soap

trainer:
  max_epochs: 20
