# A short rise, then a straight fall to zero.
_target_: eisdl.training.schedules.triangle
_partial_: true
interval: step
total_steps: null # null is the length of the fit
warm_up: 0.05 # the share of the steps
