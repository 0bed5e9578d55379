"""The public and simulated datasets, by name."""

from eisdl.datasets.catalog import load

__all__ = ["load"]
