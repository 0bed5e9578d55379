# A cosine down to zero, whose first steps are ramped in.
_target_: eisdl.training.schedules.warm_cosine
_partial_: true
interval: step
total_steps: null # null is the length of the fit
warm_up_steps: 10
