# Buchicchio et al. (2022): ten copies of each spectrum, with their instrument's uncertainty.
noise_ohm: 0.0001
noise_relative: 0.0
circuit_spread: 0.0
observed_spread: 0.0
copies: 10
