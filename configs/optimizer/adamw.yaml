_target_: torch.optim.AdamW
_partial_: true
lr: ${oc.select:default_lr,0.01}
weight_decay: 0.05
foreach: null # null takes one fused step for all the weights, where the device has it
