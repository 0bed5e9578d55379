defaults:
  - soc_resnet18

space:
  model: resnet18
