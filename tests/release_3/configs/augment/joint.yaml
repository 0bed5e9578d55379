# Synthetic circuits that follow the joint spread of the references, widened for unseen cells.
_target_: eisdl.augment.synthetic.JointGenerator
train: 30000
validation: 1000
test: 500
max_difference_pct: 30.0 # from the reference spectrum
spread: 0.5 # steps along differences between references
widening: 0.1 # random rescaling, in natural-log units
misfit: 1.0 # how much of the references' own fit residual is carried over
noise_pct: 0.0 # further Gaussian noise, relative to |Z|
noise_ohm: 0.0 # and absolute
