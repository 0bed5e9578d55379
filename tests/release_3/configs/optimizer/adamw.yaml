_target_: torch.optim.AdamW
_partial_: true
lr: 1.0e-2
weight_decay: 0.05
foreach: true # one call for all the weights, which is faster on a CPU too
