_target_: torch.optim.SGD
_partial_: true
lr: 0.03
momentum: 0.9
weight_decay: 1.0e-4
