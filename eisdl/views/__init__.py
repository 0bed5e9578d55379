"""Spectra as a notebook wants them: plots, a summary, a torch dataset. These take plain arrays."""
