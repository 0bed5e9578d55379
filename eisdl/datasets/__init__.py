"""The public and simulated datasets, by name."""

from eisdl.datasets.catalog import load_dataset as load

__all__ = ["load"]
