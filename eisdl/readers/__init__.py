"""Reading spectra from instrument files and tables."""

from eisdl.readers.reading import read
from eisdl.readers.registry import register_format

__all__ = ["read", "register_format"]
