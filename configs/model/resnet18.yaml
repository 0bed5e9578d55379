# @package _global_
defaults:
  - soc_resnet18
