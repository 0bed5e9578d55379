# Adam in the eigenbasis of each matrix's gradients, for badly conditioned losses.
_target_: eisdl.training.soap.Soap
_partial_: true
lr: ${oc.select:default_lr,0.01}
