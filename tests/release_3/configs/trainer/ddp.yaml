# Two processes that share each batch. For GPUs add trainer.accelerator=gpu.
defaults:
  - cpu

devices: 2
strategy: ddp
