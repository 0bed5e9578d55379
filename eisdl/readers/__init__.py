"""Reading spectra from instrument files and tables."""

from eisdl.readers.reading import read

__all__ = ["read"]
