_target_: torch.optim.lr_scheduler.CosineAnnealingLR
_partial_: true
interval: epoch # or step, for each batch
T_max: null # null is the length of the fit
