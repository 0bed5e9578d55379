# @package _global_
defaults:
  - soc_naive_bayes
