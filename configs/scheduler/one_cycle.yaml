# A rise, then a cosine down to zero.
_target_: eisdl.training.schedules.one_cycle
_partial_: true
interval: step
total_steps: null # null is the length of the fit
warm_up: 0.15 # the share of the steps
