# @package _global_
defaults:
  - soc_gpr
