"""The public and simulated datasets, and their download."""
