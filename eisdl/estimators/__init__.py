"""scikit-learn estimators whose X is `Spectra`."""
