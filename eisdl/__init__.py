"""Circuit parameters and state-of-charge models from battery impedance spectra."""
