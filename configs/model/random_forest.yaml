# @package _global_
defaults:
  - soc_random_forest
