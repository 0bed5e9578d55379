# @package _global_
defaults:
  - soc_extra_trees
