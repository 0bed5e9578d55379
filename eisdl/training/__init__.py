"""Training: the only part of eisdl that uses Lightning, Hydra and W&B."""
