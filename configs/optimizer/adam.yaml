_target_: torch.optim.Adam
_partial_: true
lr: ${oc.select:default_lr,0.01}
