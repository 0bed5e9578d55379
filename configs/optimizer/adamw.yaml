_target_: torch.optim.AdamW
_partial_: true
lr: 1.0e-2
weight_decay: 0.05
foreach: null # null takes one fused step for all the weights, where the device has it
