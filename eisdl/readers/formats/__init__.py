"""One format a module. Its `read(source)` gives tables or spectra, or None for another's file."""
