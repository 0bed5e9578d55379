# Algorithm 1 of Electronics 12, 5038: uniform draws over each parameter's range.
_target_: eisdl.augment.synthetic.UniformGenerator
train: 20000
validation: 2500
test: 500
max_difference_pct: 30.0 # from the reference spectrum
noise_pct: 0.0 # Gaussian noise, relative to |Z|
noise_ohm: 0.0 # and absolute
