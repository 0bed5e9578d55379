"""Training a network to give circuit parameters."""
