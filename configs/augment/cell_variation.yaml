# circuit, observed and noise in turn. Each strength is a standard deviation, and 0 turns its part off.
noise_ohm: 0.0
noise_relative: 0.0002 # of |Z|
circuit_spread: 0.01 # relative, on each parameter of the fitted circuit
observed_spread: 0.8 # times the spread between training spectra that share a label
copies: null # a number makes that many copies once; null draws afresh for each batch
